# Simulates a stratified sample, and writes it with what R's survey package (4.1-1) makes of it.
# Run in this folder: Rscript survey.R
library(survey)
set.seed(1)
sizes <- c(2, 3, 2, 4, 2, 3, 5, 2)
units <- data.frame(stratum = rep(seq_along(sizes), sizes), psu = sequence(sizes))
units$effect <- rnorm(nrow(units), sd = 0.5)
units$units <- 3 * sizes[units$stratum] + units$stratum
d <- units[rep(seq_len(nrow(units)), 12), ]
d$x <- round(rnorm(nrow(d)), 2)
d$y <- round(d$x + d$effect + rnorm(nrow(d)), 2)
d$w <- round(exp(0.4 * d$y + runif(nrow(d))), 2) * (runif(nrow(d)) > 0.05)
d$event <- as.integer(d$y > 0.5)
d$inside <- as.integer(d$x > -0.3 & d$effect < 0.4) # empties some primary units
d$effect <- NULL
write.csv(d, "survey_sample.csv", row.names = FALSE)

plan <- function(data, ...) svydesign(~psu, strata = ~stratum, weights = ~w, data = data, nest = TRUE, ...)
figures <- function(case, design) {
  design <- subset(design, w > 0)
  mean <- svymean(~y, design, deff = "replace")
  linear <- svyglm(y ~ x, design)
  logit <- svyglm(event ~ x, design, family = quasibinomial(), control = list(epsilon = 1e-13))
  data.frame(
    case, mean = coef(mean), mean_se = c(SE(mean)), deff = deff(mean),
    linear = coef(linear)[2], linear_se = SE(linear)[2], logit = coef(logit)[2], logit_se = SE(logit)[2]
  )
}
found <- list(
  figures("plain", plan(d)),
  figures("fpc", plan(d, fpc = ~units)),
  figures("subset", subset(plan(d), inside == 1))
)
for (lonely in c("remove", "adjust")) {
  options(survey.lonely.psu = lonely)
  found[[lonely]] <- figures(lonely, plan(d[d$stratum != 1 | d$psu != 2, ]))
}
write.csv(do.call(rbind, found), "survey_figures.csv", row.names = FALSE)
