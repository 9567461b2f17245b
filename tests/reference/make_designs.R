# Writes designs.json from R's survey and sandwich:  Rscript make_designs.R > designs.json
suppressMessages({library(survey); library(sandwich)})
set.seed(1)
B <- 50000

# 15 strata of two clusters, each of one to five rows.
cluster <- rep(0:29, sample(5, 30, replace = TRUE))
stratum <- cluster %/% 2
u <- round(exp(rnorm(30)[cluster + 1] / 3 + rnorm(length(cluster)) / 3), 3)
x <- round(u * (1 + stratum / 10) + rnorm(30)[cluster + 1] / 2, 3)
weight <- sample(10:40, 15)[stratum + 1]
out <- list(B = B, cluster = cluster, stratum = stratum, weight = weight, u = u, x = x)

design <- svydesign(~cluster, strata = ~stratum, weights = ~weight, data = data.frame(out[-1]))
total <- svytotal(~x, design)
out$total_error <- SE(total)
out$total_interval <- confint(total, df = degf(design))
# In lots, as the time to make a design grows with the square of its replicates.
lots <- lapply(seq(B / 500), function(lot) {
  rescaled <- as.svrepdesign(design, type = "subbootstrap", replicates = 500)
  svyratio(~x, ~u, rescaled, return.replicates = TRUE)
})
out$ratio_error <- sqrt(mean(sapply(lots, SE)^2))
out$ratio_percentile <- quantile(sapply(lots, `[[`, "replicates"), c(0.025, 0.975))

# Three crossed factors. Some cells are empty, and some have several rows.
n <- 240
crossed <- data.frame(a = sample(17, n, TRUE), b = sample(12, n, TRUE), c = sample(9, n, TRUE))
effects <- function() with(crossed, rnorm(17)[a] + rnorm(12)[b] + rnorm(9)[c] + rnorm(n))
crossed$z <- round(effects(), 3)
crossed$y <- round(crossed$z / 2 + effects(), 3)
covariance <- function(model, by) {
  vcovCL(lm(model, crossed), crossed[by], type = "HC0", cadjust = TRUE, multi0 = FALSE)
}
out <- c(out, crossed)
out$mean_by_two <- covariance(y ~ 1, 1:2)
out$line_by_two <- covariance(y ~ z, 1:2)
out$line_by_three <- covariance(y ~ z, 1:3)

entries <- sapply(names(out), function(name) {
  sprintf('  "%s": [%s]', name, paste(sprintf("%.12g", out[[name]]), collapse = ", "))
})
versions <- sapply(c("survey", "sandwich"), function(name) paste(name, packageVersion(name)))
cat(sprintf('{\n  "source": "%s",\n', paste(c(R.version.string, versions), collapse = ", ")))
cat(paste(entries, collapse = ",\n"), "\n}\n", sep = "")
