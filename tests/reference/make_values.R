# Writes values.json from R's boot package:  Rscript make_values.R > values.json
library(boot)
set.seed(1)
B <- 200000
out <- list(u = bigcity$u, x = bigcity$x, lynx = log(as.numeric(lynx)), B = B)

ratio <- function(d, w) sum(d$x * w) / sum(d$u * w)
run <- boot(bigcity, ratio, R = B, stype = "w")
jack <- empinf(data = bigcity, statistic = ratio, type = "jack", stype = "w")
ci <- boot.ci(run, type = c("norm", "basic", "perc", "bca"), L = jack - mean(jack))
out$ratio_normal <- ci$normal[2:3]
out$ratio_basic <- ci$basic[4:5]
out$ratio_percentile <- ci$percent[4:5]
out$ratio_bca <- ci$bca[4:5]
out$ratio_error <- sd(run$t)
out$ratio_jackknife_influence <- jack
out$ratio_influence <- empinf(data = bigcity, statistic = ratio, type = "inf", stype = "w", eps = 1e-6)
out$ratio_abc <- abc.ci(bigcity, ratio)[2:3]
out$corr_influence <- empinf(data = bigcity, statistic = corr, type = "inf", stype = "w", eps = 1e-5)
out$corr_abc <- abc.ci(bigcity, corr)[2:3]

with_variance <- function(d, w) {
  t <- ratio(d, w)
  c(t, sum(w * (d$x - t * d$u)^2) / sum(w * d$u)^2 / (nrow(d) - 1))
}
out$ratio_studentized <- boot.ci(boot(bigcity, with_variance, R = B, stype = "w"), type = "stud")$student[4:5]

large <- as.integer(bigcity$u > 70)
run <- boot(bigcity$x, function(d, i) mean(d[i]), R = B, strata = large)
out$strata_error <- sd(run$t)
out$strata_bca <- boot.ci(run, type = "bca", L = bigcity$x - ave(bigcity$x, large))$bca[4:5]

series <- function(...) {
  t <- tsboot(out$lynx, mean, R = 40000, l = 10, ...)$t
  c(mean(t), sd(t))
}
out$blocks_circular <- series(sim = "fixed", endcorr = TRUE)
out$blocks_moving <- series(sim = "fixed", endcorr = FALSE)
out$blocks_stationary <- series(sim = "geom")

entries <- sapply(names(out), function(name) {
  sprintf('  "%s": [%s]', name, paste(sprintf("%.12g", out[[name]]), collapse = ", "))
})
cat(sprintf('{\n  "source": "%s, boot %s",\n', R.version.string, packageVersion("boot")))
cat(paste(entries, collapse = ",\n"), "\n}\n", sep = "")
