# Fits mgcv::gamm to each data set in a CSV file, and writes its survival estimates with
# delta-method standard errors, and its curve at the data.  Usage: Rscript gamm.R IN OUT
suppressMessages(library(mgcv))
files <- commandArgs(trailingOnly = TRUE)
thresholds <- -1:3

one <- function(d) {
  d$cluster <- factor(d$cluster)
  fit <- gamm(y ~ x1 + x2 + s(z), random = list(cluster = ~1), data = d)
  variances <- suppressWarnings(as.numeric(VarCorr(fit$lme)[, "Variance"]))
  sd <- sqrt(sum(tail(variances, 2)))
  beta <- coef(fit$gam)
  X <- predict(fit$gam, transform(d, x1 = 0.5), type = "lpmatrix")
  scores <- outer(drop(X %*% beta), thresholds, "-") / sd
  gradient <- crossprod(X, dnorm(scores)) / (sd * nrow(d))
  se <- sqrt(colSums(gradient * (vcov(fit$gam) %*% gradient)))
  curve <- predict(fit$gam, transform(d, x1 = 0.5, x2 = 0.5)) - 1
  c(colMeans(pnorm(scores)), se, mean((curve - sin(8 * d$z - 1))^2))
}

data <- read.csv(files[1])
rows <- lapply(split(data, data$set), function(d) tryCatch(one(d), error = function(e) rep(NA, 11)))
write.csv(do.call(rbind, rows), files[2], row.names = FALSE)
