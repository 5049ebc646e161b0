# Writes glmer.json: generalised mixed models by lme4, glmmTMB and ordinal.
# Run `Rscript glmer.R` in this folder. Each entry names the package and the version behind it.
suppressMessages({ library(lme4); library(glmmTMB); library(ordinal) })
source("public.R")

NODES <- 25

case <- function(package, item, formula, family = "binomial", link = "logit", weights = NULL) {
  list(package = package, item = item, formula = formula, family = family, link = link,
       weights = weights)
}
epilepsy <- "y ~ lbase * trt + lage + V4 + (1 | subject)"

# R has quadrature for these only, which have one group and no slopes.
one_group <- list(
  "cbpp" = case("lme4", "cbpp", "cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)"),
  "cbpp proportions" = case("lme4", "cbpp", "I(incidence / size) ~ factor(period) + (1 | herd)",
                            weights = "size"),
  "immunisation" = case("mlmRev", "guImmun", "immun ~ kid2p + rural + (1 | mom)"),
  "wheeze" = case("geepack", "ohio", "resp ~ age * smoke + (1 | id)"),
  "wheeze probit" = case("geepack", "ohio", "resp ~ age + smoke + (1 | id)", link = "probit"),
  "seizures" = case("MASS", "epil", epilepsy, "poisson", "log"),
  "koch ordinal" = case("geepack", "koch", "y ~ trt + day + (1 | id)", "ordinal")
)
others <- list(
  "aggression" = case("lme4", "VerbAgg",
                      "r2 ~ scale(Anger) + Gender + btype + situ + (1 | id) + (1 | item)"),
  "aggression cloglog" = case("lme4", "VerbAgg", "r2 ~ Gender + btype + (1 | id) + (1 | item)",
                              link = "cloglog"),
  "aggression slopes" = case("lme4", "VerbAgg", "r2 ~ mode + btype + (mode | id) + (1 | item)"),
  "contraception slopes" = case("mlmRev", "Contraception",
                                "use ~ poly(age, 2) + urban + livch + (urban | district)"),
  "immunisation nested" = case("mlmRev", "guImmun", "immun ~ kid2p + rural + (1 | comm/mom)"),
  "ticks" = case("lme4", "grouseticks",
                 "TICKS ~ factor(YEAR) + scale(HEIGHT) + (1 | BROOD) + (1 | INDEX) + (1 | LOCATION)",
                 "poisson", "log"),
  "melanoma" = case("mlmRev", "Mmmec", "deaths ~ uvb + offset(log(expected)) + (1 | nation/region)",
                    "poisson", "log"),
  "seizures nb" = case("MASS", "epil", epilepsy, "negative_binomial", "log"),
  "fruits nb" = case("lme4", "Arabidopsis",
                     "total.fruits ~ factor(nutrient) * amd + (1 | popu) + (1 | gen)",
                     "negative_binomial", "log"),
  "reaction gamma" = case("lme4", "sleepstudy", "Reaction ~ Days + (Days | Subject)", "gamma", "log"),
  "aggression ordinal" = case("lme4", "VerbAgg", "resp ~ Gender + btype + (1 | id) + (1 | item)",
                              "ordinal")
)
under <- function(approximation, cases) {
  setNames(lapply(cases, c, approximation = approximation), paste0(names(cases), ", ", approximation))
}
cases <- c(under("laplace", one_group), under("quadrature", one_group), under("laplace", others))

family_of <- function(case) {
  families <- list(binomial = binomial, poisson = poisson, negative_binomial = nbinom2, gamma = Gamma)
  families[[case$family]](link = case$link)
}
matrices <- function(covariances) lapply(covariances, function(m) matrix(m, nrow(m)))
estimates <- function(table) {
  list(coefficients = as.list(table[, "Estimate"]), std_errors = as.list(table[, "Std. Error"]))
}
deviance_of <- function(model) -2 * as.numeric(logLik(model))

by_lme4 <- function(case, data, nodes) {
  model <- do.call(glmer, list(
    as.formula(case$formula), data, family_of(case), nAGQ = nodes,
    weights = if (!is.null(case$weights)) data[[case$weights]],
    control = glmerControl(optimizer = "bobyqa", tolPwrss = 1e-12)
  ))
  found <- c(deviance = deviance_of(model), estimates(coef(summary(model))),
             list(covariances = matrices(VarCorr(model))))
  if (nodes == 1) {
    found$first_linear_predictors <- unname(predict(model))[1:5]
  } else {
    # Under quadrature, lme4 measures the likelihood from that of the saturated model.
    response <- model@resp
    found$deviance <- found$deviance + response$aic() - sum(response$devResid())
  }
  found
}

by_glmmTMB <- function(case, data, nodes) {
  model <- glmmTMB(as.formula(case$formula), data, family_of(case))
  found <- c(deviance = deviance_of(model), estimates(coef(summary(model))$cond), list(
    covariances = matrices(VarCorr(model)$cond), first_linear_predictors = predict(model)[1:5]
  ))
  found$shape <- switch(case$family, negative_binomial = sigma(model), gamma = sigma(model)^-2)
  found
}

by_ordinal <- function(case, data, nodes) {
  formula <- as.formula(case$formula)
  # The sorted order is the right one, also for no, perhaps and yes.
  for (name in c(all.vars(formula)[1], "id")) data[[name]] <- factor(data[[name]])
  model <- clmm(formula, data, link = case$link, nAGQ = nodes)
  c(deviance = deviance_of(model), estimates(coef(summary(model))[names(model$beta), ]),
    list(thresholds = unname(model$alpha), covariances = matrices(ordinal::VarCorr(model))))
}

figures <- function(case) {
  nodes <- if (case$approximation == "quadrature") NODES else 1
  # lme4's Laplace approximation takes the expected information, which is the observed one only
  # under a canonical link. glmmTMB takes the observed one, as we do.
  is_canonical <- paste(case$family, case$link) %in% c("binomial logit", "poisson log")
  by <- if (case$family == "ordinal") "ordinal" else if (is_canonical || nodes > 1) "lme4" else "glmmTMB"
  data <- public_data(case$package, case$item)
  found <- match.fun(paste0("by_", by))(case, data, nodes)
  c(case, by = paste(by, packageDescription(by)$Version), n = nrow(data), found)
}

write_cases(cases, figures, "glmer.json")
