# Writes spans.tsv: random formulas, and the span of R's columns for each.
# Run `Rscript spans.R` in this folder. The table is from R 4.2 and lme4 1.1-31.
#
# A span is given as rank:share, where the share is that of y's sum of squares which the columns
# leave. The fixed terms come first, then each random term. tests/formula/test_meanings.py builds
# the same records.
library(splines)
set.seed(1)
noise <- function(k) ((1:300)^3 * k) %% 1009 / 1009
pick <- function(k, levels) levels[floor(noise(k) * length(levels)) + 1]
records <- data.frame(
  y = noise(11) - 0.3, x = noise(37) * 4 - 1, z = noise(101) * 2 - 1, w = noise(211) + 0.5,
  f = pick(307, c("a", "b", "c")), h = pick(401, c("p", "q")), k = pick(503, c(2, 7, 10)),
  flag = noise(601) < 0.5, g = pick(701, 1:10)
)
spellings <- list(
  c("x", "x", "x", "poly(x, 2)", "scale(poly(x, 2))", "I(x^2)", "ns(x, knots = c(1))", "scale(x)",
    "scale(bs(x, knots = c(1), degree = 1), scale = FALSE)", "ifelse(x > 0, log(x), 0)"),
  c("z", "z", "z", "I(z > 0)", "pmax(z, 0)", "I(-z^2 + z %% 0.3)", "I(z > 0 & sqrt(z) > 0.5)",
    "poly(z, 2, raw = TRUE)", "scale(z, center = FALSE)", "I(!z < -0.6 & z < 0.2)"),
  c("w", "w", "log(w)", "I(1 / w)", "round(3 * w)", "poly(scale(w), 2)"),
  c("f", "f", "f", "C(factor(f), contr.sum)", "relevel(factor(f), ref = 'b')", "I(f == 'a')",
    "C(factor(f), contr.helmert)", "I(f %in% c('a', 'c'))", "as.numeric(f != 'b')"),
  c("h", "h", "h", "factor(h, levels = c('q', 'p'))"),
  c("flag", "flag", "factor(k)", "C(factor(k), contr.poly)", "k", "I(k %/% 5)")
)
one <- function(values, ...) values[[sample(length(values), 1, ...)]]
grow <- function(variables, depth) {
  if (depth == 0) return(one(variables))
  part <- function() {
    inner <- sample(depth, 1) - 1
    sprintf(if (inner && runif(1) < 0.6) "(%s)" else "%s", grow(variables, inner))
  }
  switch(one(1:4, prob = c(12, 1, 3, 1)),
    paste0(part(), one(c(" + ", " + ", " + ", ":", ":", " * ", " * ", " / ", " %in% ", " - ")), part()),
    sprintf("(%s + %s + %s)^%d", part(), part(), part(), one(2:3)),
    sprintf(one(c("(0 + %s)", "(%s - 1)", "(1 + %s)", "(-1 + %s)", "(%s + 0)", "(%s - 0)")), part()),
    sprintf("%s + -%s", part(), one(variables))
  )
}
side <- function(count, depth) {
  variables <- sapply(sample(spellings, count), one)
  parts <- replicate(sample(2, 1), grow(variables, sample(depth, 1)))
  paste0(one(c("", "", "", "0 + ")), paste(parts, collapse = " + "))
}
columns <- function(terms) suppressWarnings(model.matrix(as.formula(call("~", terms)), records))
rank <- function(m) qr(m, tol = 1e-9)$rank
span <- function(m) {
  left <- if (ncol(m)) qr.resid(qr(m, tol = 1e-9), records$y) else records$y
  sprintf("%d:%.9f", rank(m), sum(left^2) / sum(records$y^2))
}
answer <- function(text) {
  formula <- as.formula(paste("y ~", text))
  random <- lapply(lme4::findbars(formula), function(bar) columns(bar[[2]]))
  # Of the terms of a ||, one that another spans adds nothing to the model.
  within <- function(m, other) rank(other) > rank(m) && rank(cbind(m, other)) == rank(other)
  random <- Filter(function(m) !any(sapply(random, within, m = m)), random)
  widths <- sapply(random, ncol)
  if (!length(random) || min(widths) == 0 || sum(widths) > 16) return(NULL)
  spans <- sapply(c(list(columns(lme4::nobars(formula)[[3]])), random), span)
  paste0(text, "\t", paste(spans, collapse = " "))
}
chosen <- paste(c(
  "x %in% w", "x * z %in% w", "x / z %in% w", "(x + z) %in% (f + h)", "f + x %in% f", "(0 + x)",
  "(x + z - 1)", "(0 + x + z)^2", "x * (z - 1)", "x * (1 + z)", "0 + x - (z - 1)", "x + z + -z",
  "x:z + x:f", "x:f + f:h", "0 + x:z + x:f + h", "0 + x:f + f:h", "f:h", "x * 1", "(x + offset(z))"
), "+ (1 | g)")
chosen <- c(chosen, "x + (z - x + (1 | g))", "(f || g)", "(x * f || g)", "(1 | g) + (0 + f | g)")
lines <- sapply(chosen, answer)
while (length(lines) < 400) {
  text <- sprintf("%s + (%s %s g)", side(4, 3), side(2, 1), one(c("|", "|", "||")))
  lines <- c(lines, tryCatch(answer(text), error = function(e) NULL))  # where R has no answer
}
writeLines(lines, "spans.tsv")
