# Writes the reference numbers in fits.csv:  Rscript fit.R
# simulated.csv holds simulated data; sleepstudy and cbpp come with lme4.
suppressMessages({library(lme4); library(nlme)})
d <- read.csv("simulated.csv")
rows <- list()
keep <- function(model, values) rows[[model]] <<- data.frame(model, name = names(values), value = values)

mixed <- function(model, fit) {
  v <- VarCorr(fit)[[1]]
  n <- sub("(Intercept)", "Intercept", rownames(v), fixed = TRUE)
  values <- c(fixef(fit), setNames(sqrt(diag(as.matrix(vcov(fit)))), paste("se", names(fixef(fit)))),
              setNames(diag(v), sprintf("var(%s)", n)), first_effect = lme4::ranef(fit)[[1]][1, 1])
  if (length(n) == 2) values[sprintf("cov(%s, %s)", n[1], n[2])] <- v[1, 2]
  if (isLMM(fit)) values <- c(values, scale = sigma(fit)^2, llf = as.numeric(logLik(fit)))
  keep(model, values)
}
exact <- glmerControl("bobyqa", optCtrl = list(rhoend = 1e-10), tolPwrss = 1e-12)
quadrature <- function(formula, family, data = d) glmer(formula, data, family, exact, nAGQ = 25)
tight <- lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10))

mixed("lmm", lmer(y ~ x + z + (1 | id), d, REML = FALSE, control = tight))
mixed("sleepstudy", lmer(Reaction ~ Days + (Days | Subject), sleepstudy, REML = FALSE, control = tight))
mixed("cbpp", quadrature(cbind(incidence, size - incidence) ~ period + (1 | herd), binomial, cbpp))
mixed("glmm logit", quadrature(event ~ x + z + (1 | id), binomial))
mixed("glmm probit", quadrature(event ~ x + z + (1 | id), binomial("probit")))
mixed("glmm trials", quadrature(cbind(successes, failures) ~ x + z + (1 | id), binomial))
mixed("glmm poisson", quadrature(count ~ x + z + (1 | id), poisson))

serial <- function(model, correlation) {
  fit <- gls(y ~ x + z, d, correlation, method = "ML", control = glsControl(tolerance = 1e-10, msTol = 1e-12))
  keep(model, c(coef(fit), scale = fit$sigma^2, llf = as.numeric(logLik(fit))))
}
serial("gls exchangeable", corCompSymm(form = ~ 1 | id))
serial("gls ar1", corCAR1(form = ~ time | id))
serial("gls ar1 regular", corAR1(form = ~ visit | id))
serial("gls unstructured", corSymm(form = ~ I(visit + 1) | id))
nested <- lmer(y ~ x + z + (1 | id / side), d, REML = FALSE, control = tight)
keep("gls nested", c(fixef(nested), llf = as.numeric(logLik(nested)),
                     scale = sum(as.data.frame(lme4::VarCorr(nested))$vcov)))

out <- do.call(rbind, rows)
out$name <- gsub("(Intercept)", "Intercept", out$name, fixed = TRUE)
out$name <- sub("^varIntercept", "var(Intercept)", out$name)
writeLines(sprintf("# From fit.R, with lme4 %s and nlme %s", packageVersion("lme4"), packageVersion("nlme")), "fits.csv")
suppressWarnings(write.table(out, "fits.csv", sep = ",", row.names = FALSE, append = TRUE))
