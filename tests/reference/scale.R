# The log-likelihoods in tests/likelihoods/test_scale_formula.py. Run from this folder.
library(nlme)
o <- as.data.frame(Orthodont)
o$visit <- (o$age - 6) / 2
f <- distance ~ Sex * age
by_age <- varIdent(form = ~ 1 | age)
fits <- list(
  unstructured = gls(f, o, corSymm(form = ~ visit | Subject), by_age, method = "ML"),
  exchangeable = gls(f, o, corCompSymm(form = ~ 1 | Subject), by_age, method = "ML"),
  ar1 = gls(f, o, corAR1(form = ~ visit | Subject), varExp(form = ~age), method = "ML"),
  independence = gls(f, o, weights = varIdent(form = ~ 1 | Sex), method = "ML"),
  intercept = lme(f, o, ~ 1 | Subject, weights = varIdent(form = ~ 1 | Sex), method = "ML"),
  slope = lme(f, o, ~ age | Subject, weights = varIdent(form = ~ 1 | Sex), method = "ML")
)
print(packageVersion("nlme"))
for (name in names(fits)) {
  fit <- fits[[name]]
  cat(name, format(logLik(fit), digits = 9), "\n")
  print(coef(fit$modelStruct$varStruct, unconstrained = FALSE))
}
print(ranef(fits$slope)["M13", ])
