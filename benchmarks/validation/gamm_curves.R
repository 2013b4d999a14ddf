# Fits mgcv::gamm, with its defaults, to each data set in a CSV file, and writes the mean squared
# error of its centred curve at the data.  Usage: Rscript gamm_curves.R IN OUT
suppressMessages(library(mgcv))
files <- commandArgs(trailingOnly = TRUE)

one <- function(d) {
  d$cluster <- factor(d$cluster)
  family <- if (all(d$y %in% 0:1)) binomial() else gaussian()
  fit <- gamm(y ~ x + s(z), family = family, random = list(cluster = ~1), data = d, verbosePQL = FALSE)
  mean((predict(fit$gam, type = "terms")[, "s(z)"] - d$curve)^2)
}

data <- read.csv(files[1])
errors <- sapply(split(data, data$set), function(d) tryCatch(one(d), error = function(e) NA))
write.csv(data.frame(error = errors), files[2], row.names = FALSE)
