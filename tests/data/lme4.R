# Writes lme4.json and mixed-lme4.json: lme4's linear mixed models, with lmerTest's degrees of freedom.
# Run `Rscript lme4.R` in this folder. The figures are from lme4 1.1-31.
# The case insteval-slopes takes most of the time: `Rscript lme4.R insteval-slopes` skips it.
suppressMessages(library(lmerTest))
source("public.R")

case <- function(package, item, formula, reml = TRUE, weights = NULL, df = TRUE, effects = FALSE) {
  list(package = package, item = item, formula = formula, reml = reml, weights = weights,
       df = df, effects = effects)
}
# The degrees of freedom take many more evaluations, so the large fits go without.
ratings <- function(formula, ...) case("lme4", "InstEval", formula, df = FALSE, ...)
sleep <- function(formula, ...) case("lme4", "sleepstudy", formula, ...)

cases <- list(
  "dyestuff" = case("lme4", "Dyestuff", "Yield ~ 1 + (1|Batch)"),
  "dyestuff2-singular" = case("lme4", "Dyestuff2", "Yield ~ 1 + (1|Batch)"),
  "penicillin" = case("lme4", "Penicillin", "diameter ~ 1 + (1|plate) + (1|sample)", effects = TRUE),
  "penicillin-ml" = case("lme4", "Penicillin", "diameter ~ (1|plate) + (1|sample)", reml = FALSE),
  "pastes-nested" = case("lme4", "Pastes", "strength ~ 1 + (1|batch/cask)"),
  "cake" = case("lme4", "cake", "angle ~ recipe * factor(temp) + (1|recipe:replicate)"),
  "insteval" = ratings("y ~ service + (1|s) + (1|d)", effects = TRUE),
  "insteval-ml" = ratings("y ~ service * factor(dept) + (1|s) + (1|d)", reml = FALSE),
  "insteval-three" = ratings(
    "y ~ service + factor(lectage) + factor(studage) + (1|s) + (1|d) + (1|dept)"),
  "insteval-weights" = ratings("y ~ service + (1|s) + (1|d)", weights = "lectage"),
  "scotssec" = case("mlmRev", "ScotsSec", "attain ~ verbal * sex + (1|primary) + (1|second)",
                    effects = TRUE),
  "chem97" = case("mlmRev", "Chem97", "score ~ gcsecnt + I(gcsecnt^2) + gender + (1|lea/school)",
                  df = FALSE),
  "sleep-transforms" = sleep("log(Reaction) ~ poly(Days, 2) + (1|Subject)"),
  "sleep-offset" = sleep("Reaction ~ 0 + scale(Days) + offset(250 + 5 * Days) + (1|Subject)"),
  "sleep-slopes" = sleep("Reaction ~ Days + (Days|Subject)", effects = TRUE),
  "sleep-uncorrelated" = sleep("Reaction ~ Days + (Days||Subject)", reml = FALSE),
  "early-singular" = case("mlmRev", "Early", "cog ~ age * trt + (age|id)"),
  "machines" = case("nlme", "Machines", "score ~ Machine + (0 + Machine|Worker)"),
  "egsingle" = case("mlmRev", "egsingle", "math ~ year + (year|childid) + (year|schoolid)"),
  "insteval-slopes" = ratings("y ~ service + (1|s) + (service|d)")
)

fitted_model <- function(formula, data, reml, weights, df = FALSE) {
  control <- lmerControl(optimizer = "bobyqa", calc.derivs = FALSE)
  arguments <- list(as.formula(formula), data, REML = reml, control = control, weights = weights)
  do.call(if (df) lmerTest::lmer else lme4::lmer, arguments)
}

# Those of each group's first three levels.
first_effects <- function(model) {
  effects <- as.data.frame(ranef(model))
  do.call(rbind, c(lapply(split(effects, paste(effects$grpvar, effects$term)), head, 3),
                   make.row.names = FALSE))
}

figures <- function(case) {
  data <- public_data(case$package, case$item)
  weights <- if (!is.null(case$weights)) data[[case$weights]]
  model <- fitted_model(case$formula, data, case$reml, weights, case$df)
  table <- coef(summary(model))
  column <- function(name) as.list(setNames(table[, name], rownames(table)))
  found <- c(case[c("package", "item", "formula", "reml", "weights")], list(
    n = nobs(model), deviance = -2 * as.numeric(logLik(model)), aic = AIC(model),
    singular = isSingular(model), coefficients = column("Estimate"),
    std_errors = column("Std. Error"),
    covariances = as.data.frame(VarCorr(model))[c("grp", "var1", "var2", "vcov")],
    first_fitted = unname(fitted(model))[1:5]
  ))
  if (case$df) found$satterthwaite_df <- column("df")
  if (case$effects) found$first_effects <- first_effects(model)
  found
}

# The model that is saved in format-2/whole and format-2/sharded.
data <- read.csv("mixed.csv")
model <- fitted_model("y ~ scale(x) + f + offset(u) + (x|a) + (1|b/c)", data, TRUE, data$w)
saved <- list(deviance = REMLcrit(model), std_errors = unname(coef(summary(model))[, "Std. Error"]),
              fitted = unname(fitted(model)))
jsonlite::write_json(saved, "mixed-lme4.json", auto_unbox = TRUE, digits = 6, pretty = TRUE)

write_cases(cases, figures, "lme4.json")
