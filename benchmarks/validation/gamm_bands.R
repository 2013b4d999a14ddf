# Fits y ~ x + s(z) with mgcv's defaults, by gamm if there are clusters, and writes the centred
# curve and its standard error.  Usage: Rscript gamm_bands.R DATA AT OUT FAMILY
suppressMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
d <- read.csv(arguments[1], stringsAsFactors = TRUE)
formula <- if (is.null(d$x)) y ~ s(z) else y ~ x + s(z)
family <- get(arguments[4])()
if (is.null(d$cluster)) {
  fit <- gam(formula, family = family, data = d, method = "REML")
} else {
  d$cluster <- factor(d$cluster)
  fit <- gamm(formula, family = family, random = list(cluster = ~1), data = d, verbosePQL = FALSE)$gam
}
at <- read.csv(arguments[2])
at$x <- d$x[1]
terms <- predict(fit, at, type = "terms", se.fit = TRUE)
write.csv(data.frame(terms$fit[, "s(z)"], terms$se.fit[, "s(z)"]), arguments[3], row.names = FALSE)
