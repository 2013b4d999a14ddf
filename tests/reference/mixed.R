# Writes the reference numbers in mixed.csv:  Rscript mixed.R
# simulated.csv holds simulated data; the other data come with lme4 and nlme.
suppressMessages({library(lme4); library(nlme)})
d <- read.csv("simulated.csv")
rows <- list()
keep <- function(model, fit, se, scale, effects) {
  values <- c(llf = as.numeric(logLik(fit)), bic = BIC(fit), scale = scale,
              slope = unname(tail(fixef(fit), 1)), se = unname(tail(se, 1)), effects)
  rows[[model]] <<- data.frame(model, name = names(values), value = values)
}
tight <- lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10))
mixed <- function(model, formula, data, outer, inner = NULL) {
  fit <- lmer(formula, data, REML = FALSE, control = tight)
  modes <- lme4::ranef(fit)
  effects <- c(outer = max(modes[[outer]][, 1]))
  if (!is.null(inner)) effects["inner"] <- max(modes[[inner]][, 1])
  keep(model, fit, sqrt(diag(as.matrix(vcov(fit)))), sigma(fit)^2, effects)
}
mixed("uncorrelated", Reaction ~ Days + (Days || Subject), sleepstudy, "Subject")
mixed("pastes", strength ~ 1 + (1 | batch / cask), Pastes, "batch", "cask:batch")
mixed("oats", yield ~ nitro + (1 + nitro | Block) + (1 | Block:Variety), Oats, "Block", "Block:Variety")
mixed("pixel", pixel ~ I(day^2) + day + (1 + day | Dog) + (1 | Dog:Side), Pixel, "Dog", "Dog:Side")
mixed("slopes", y ~ z + x + (1 + x | id / side), d, "id", "side:id")

serial <- function(model, formula, random, correlation, data) {
  fit <- lme(formula, data, random, correlation, method = "ML",
             control = lmeControl(msMaxIter = 500, msTol = 1e-12, niterEM = 100))
  modes <- nlme::ranef(fit, level = 1)
  keep(model, fit, sqrt(diag(fit$varFix)), fit$sigma^2, c(outer = max(modes[, 1])))
}
serial("ovary", follicles ~ cos(2 * pi * Time) + sin(2 * pi * Time), ~ 1 | Mare, corCAR1(form = ~Time), Ovary)
serial("rats", weight ~ Time, ~ Time | Rat, corCAR1(form = ~Time), BodyWeight)
serial("pixel ar1", pixel ~ I(day^2) + day, ~ 1 | Dog / Side, corCAR1(form = ~day), Pixel)

writeLines(sprintf("# From mixed.R, with lme4 %s and nlme %s", packageVersion("lme4"), packageVersion("nlme")), "mixed.csv")
suppressWarnings(write.table(do.call(rbind, rows), "mixed.csv", sep = ",", row.names = FALSE, append = TRUE))
