# Writes covariates.json: lme4's fits of formulas with times, bands and splines.
# Run it in this folder; the figures are from R 4.2 and lme4 1.1-31.
# tests/formula/test_covariates.py makes the same columns.
library(lme4)
library(splines)

d <- sleepstudy
i <- seq_len(nrow(d))
d$date <- as.Date("2024-01-25") + d$Days
d$ts <- as.POSIXct("2024-03-25", tz = "UTC") + 86400 * d$Days + 3600 * (i^2 %% 23) + i
attr(d$ts, "tzone") <- "Europe/Zurich"
d$wait <- as.difftime(i^2 %% 97, units = "secs")
d$x <- (i^3 %% 101 + 1) / 20
d$dose <- c(0.5, 1, 2.25, -0.1, 3)[d$Days %/% 2 + 1]
d$arm <- factor(c("low", "mid", "high")[i %% 3 + 1], c("low", "mid", "high"))
d$text <- format(d$date, "%d/%m/%Y")
d$slow <- as.numeric(d$Reaction > 290)

part <- function(code) function(x) as.numeric(format(x, code))
year <- part("%Y"); month <- part("%m"); day <- part("%d")
weekday <- part("%u"); hour <- part("%H")
as.Date <- function(x, ...) {
  if (inherits(x, "POSIXct")) base::as.Date(x, tz = "Europe/Zurich") else base::as.Date(x, ...)
}

linear <- c(
  "date", "ts", "wait + scale(date)", "scale(ts) + I(date >= '2024-02-01')",
  "I(ts < as.POSIXct('2024-03-31 12:00', tz = 'Europe/Zurich')) + I(date == '2024-01-27')",
  "as.Date(text, '%d/%m/%Y')", "as.Date(ts)", "poly(as.numeric(date), 2)",
  "I(year(ts) * x) + factor(month(ts)) + day(date) + weekday(date) + hour(ts)",
  "scale(date) + (0 + scale(date) | Subject)", "x + (1 | as.Date(ts))",
  "x + (1 | Subject:month(date))", "x + (1 | factor(dose))", "factor(dose)",
  "x + (1 | interaction(dose, arm))",
  "ns(x, df = 4)", "bs(x, df = 6)", "bs(x, 4, degree = 2) + ns(Days, 3)", "bs(x)",
  "ns(x, df = 3, Boundary.knots = c(1, 4))",
  "cut(Days, c(-1, 2, 5, 9))", "cut(x, breaks = c(-Inf, 1, 2.5, Inf), right = FALSE)",
  "cut(Days, c(0, 4, 9), c('early', 'late'), include.lowest = TRUE) * x",
  "interaction(arm, Days > 4)", "dummy(arm, 'high')", "dummy(arm)",
  "Days + (0 + dummy(arm, 'mid'):Days | Subject)",
  "I((x - mean(x)) / sd(x)) + I(Days > mean(Days))", "sin(2 * pi * Days / 7)",
  "log(x, 2) + log(Days + 1, base = 3)", "round(x, 1) + round(x * Days, digits = -1)"
)
binomial <- c("scale(date) + cut(x, c(0, 2, 6)) + ns(hour(ts), df = 2) + (1 | as.Date(ts))")

figures <- function(formula, fit) {
  # lme4 cannot evaluate every grouping within its own frame, so those become columns.
  groups <- c("as.Date(ts)", "month(date)", "factor(dose)", "interaction(dose, arm)")
  text <- formula
  for (k in seq_along(groups)) {
    d[[paste0("g", k)]] <- factor(eval(str2lang(groups[k]), d))
    text <- sub(paste0(groups[k], ")"), paste0("g", k, ")"), text, fixed = TRUE)
  }
  m <- fit(as.formula(text), d)
  list(formula = formula, deviance = -2 * as.numeric(logLik(m)),
       coefficients = I(unname(fixef(m))), eta = unname(predict(m))[seq(1, 180, 23)])
}
fits <- c(
  lapply(paste("Reaction ~", linear, "+ (1 | Subject)"), figures,
         function(f, d) lmer(f, d, REML = FALSE)),
  lapply(paste("slow ~", binomial, "+ (1 | Subject)"), figures,
         function(f, d) glmer(f, d, "binomial", control = glmerControl(tolPwrss = 1e-12)))
)
lines <- sapply(fits, jsonlite::toJSON, auto_unbox = TRUE, digits = I(9))
writeLines(c("[", paste(lines, collapse = ",\n"), "]"), "covariates.json")
