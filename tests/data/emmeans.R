# Writes emmeans.json: emmeans' adjusted means and their differences, lmerTest's tests, and R².
# Run `Rscript emmeans.R` in this folder.
suppressMessages({ library(lmerTest); library(emmeans) })
source("public.R")
emm_options(lmer.df = "satterthwaite", lmerTest.limit = Inf)

case <- function(package, item, formula, of, by = NULL, ...) {
  list(package = package, item = item, formula = formula, ..., of = of, by = by)
}
cases <- list(
  cake = case("lme4", "cake", "angle ~ recipe * factor(temperature) + (1 | recipe:replicate)",
              "recipe"),
  exam = case("mlmRev", "Exam", "normexam ~ standLRT * sex + schgend + (standLRT | school)",
              "schgend"),
  star = case("mlmRev", "star", "math ~ gr * cltype + (1 | id) + (1 | sch)", "cltype", "gr"),
  oats = case("MASS", "oats", "Y ~ V * N + (1 | B/V)", "N", "V"),
  aggression = case("lme4", "VerbAgg", "r2 ~ Anger + btype * situ + (1 | id) + (1 | item)",
                    "btype", "situ", family = "binomial")
)

# Some columns of a table, under our names for them.
columns <- function(table, labels, figures) {
  table <- as.data.frame(table)
  c(lapply(table[labels], as.character), lapply(figures, function(name) table[[name]]))
}

# Nakagawa and Schielzeth's, with Johnson's mean variance over the records where there are slopes.
# The variance of the fixed part is over the records too, so it divides by n and not by n - 1.
r_squared <- function(model, residual) {
  eta <- predict(model, re.form = NA)
  fixed <- mean((eta - mean(eta))^2)
  random <- sum((getME(model, "Lambdat") %*% getME(model, "Zt"))^2) * sigma(model)^2 / nobs(model)
  as.list(c(marginal = fixed, conditional = fixed + random) / (fixed + random + residual))
}

figures <- function(case) {
  data <- public_data(case$package, case$item)
  is_linear <- is.null(case$family)
  model <- if (is_linear) {
    do.call(lmer, list(as.formula(case$formula), data, control = lmerControl(optimizer = "bobyqa")))
  } else {
    # The errors come from finite differences, whose third digit depends on this tolerance.
    control <- glmerControl(optimizer = "bobyqa", tolPwrss = 1e-13)
    do.call(glmer, list(as.formula(case$formula), data, case$family, control = control))
  }
  means <- emmeans(model, case$of, by = case$by)
  found <- c(case, list(
    means = columns(means, c(case$of, case$by),
                    c(estimate = "emmean", std_error = "SE", df = if (is_linear) "df")),
    differences = columns(summary(pairs(means, reverse = TRUE)), c("contrast", case$by),
                          c(estimate = "estimate", std_error = "SE", p_value = "p.value"))
  ))
  if (is_linear) {
    tests <- anova(model)
    found$anova <- columns(
      cbind(tests, term = rownames(tests)), "term",
      c(statistic = "F value", n_constraints = "NumDF", df = "DenDF", p_value = "Pr(>F)"))
  }
  found$r_squared <- r_squared(model, if (is_linear) sigma(model)^2 else pi^2 / 3)
  found
}

write_cases(cases, figures, "emmeans.json")
