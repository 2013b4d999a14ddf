# Fits mgcv::gamm with a tensor product to each data set in a CSV file, and writes the mean squared
# error of its centred surface at the data, and its time.  Usage: Rscript gamm_te.R IN OUT
suppressMessages(library(mgcv))
files <- commandArgs(trailingOnly = TRUE)

one <- function(d) {
  d$cluster <- factor(d$cluster)
  family <- if (all(d$y %in% 0:1)) binomial() else gaussian()
  seconds <- system.time(
    fit <- gamm(y ~ x + te(a, b), random = list(cluster = ~1), data = d, family = family,
                verbosePQL = FALSE)
  )[["elapsed"]]
  surface <- predict(fit$gam, type = "terms")[, "te(a,b)"]
  c(mean((surface - mean(surface) - d$surface + mean(d$surface))^2), seconds)
}

data <- read.csv(files[1])
rows <- lapply(split(data, data$set), function(d) tryCatch(one(d), error = function(e) rep(NA, 2)))
write.csv(do.call(rbind, rows), files[2], row.names = FALSE)
