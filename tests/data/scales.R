# Makes scales.json: emmeans' geometric means, their ratios and differences, and odds ratios.
# In this folder: Rscript scales.R
suppressMessages({ library(lmerTest); library(emmeans); library(jsonlite) })
emm_options(lmer.df = "satterthwaite")

figures <- function(grid) {
  table <- as.data.frame(summary(grid, infer = TRUE))
  first <- match("SE", names(table))
  ends <- table[grep("^(lower|upper)\\.|^asymp\\.", names(table))]
  list(estimate = table[[first - 1]], std_error = table$SE, lower = ends[[1]], upper = ends[[2]],
       p_value = table$p.value)
}

found <- list()
for (response in c("log(Y)", "log10(Y)", "log(Y + 20)")) {
  model <- lmer(as.formula(paste(response, "~ V + N + (1 | B/V)")), MASS::oats)
  means <- emmeans(model, "N", type = "response")
  found[[response]] <- list(
    means = figures(means),
    differences = figures(pairs(regrid(means), reverse = TRUE, adjust = "none"))
  )
  if (response != "log(Y + 20)") found[[response]]$ratios <- figures(pairs(means, reverse = TRUE))
}
model <- glmer(cbind(incidence, size - incidence) ~ period + (1 | herd), lme4::cbpp, binomial,
               control = glmerControl(tolPwrss = 1e-12))
found$odds <- figures(pairs(emmeans(model, "period", type = "response"), reverse = TRUE))
writeLines(toJSON(found, digits = I(8)), "scales.json")
