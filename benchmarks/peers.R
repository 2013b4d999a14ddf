# Times one fit by an R peer.  Usage: Rscript peers.R gamm|gamm4 DATA.csv REPEATS
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(if (arguments[1] == "gamm") "mgcv" else "gamm4", character.only = TRUE))
d <- read.csv(arguments[2])
d$cluster <- factor(d$cluster)

fit <- function(d) {
  if (arguments[1] == "gamm") {
    gamm(y ~ x1 + x2 + s(z), random = list(cluster = ~1), data = d)
  } else {
    gamm4(y ~ x1 + x2 + s(z), family = binomial, random = ~ (1 | cluster), data = d)
  }
}

invisible(fit(d[1:600, ]))
cat(median(replicate(as.integer(arguments[3]), system.time(fit(d))[["elapsed"]])), "\n")
