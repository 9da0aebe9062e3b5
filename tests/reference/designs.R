# The synthetic survey and the designs that generate.R and further.R share.
suppressMessages({library(survey); library(lme4); library(mitools); library(jsonlite)})
here <- "tests/reference"
data(nhanes); data(api)
tight <- glm.control(epsilon = 1e-14, maxit = 200)
versions <- c(R = as.character(getRversion()),
              sapply(c("survey", "lme4", "mitools"), function(p) as.character(packageVersion(p))))
save_json <- function(name, cases) {
  lines <- sapply(cases, function(case) toJSON(case, digits = I(14), auto_unbox = TRUE, null = "null", na = "null"))
  writeLines(c(paste0('{"versions": ', toJSON(as.list(versions), auto_unbox = TRUE), ', "cases": ['),
               paste(lines, collapse = ",\n"), "]}"), file.path(here, paste0(name, ".json")))
}
num <- function(x) I(as.numeric(x))
mat <- function(x) matrix(as.numeric(x), nrow = NROW(x))

# ---- A three-stage sample: 6 strata of 4 PSUs of 3 segments of 5 people
set.seed(1)
s <- expand.grid(person = 1:5, ssu = 1:3, psu = 1:4, stratum = 1:6)
n <- nrow(s); cluster <- (s$stratum - 1) * 4 + s$psu; effect <- rnorm(24, 0, 0.4)[cluster]
s <- within(s, {
  N1 <- 6 + 2 * stratum; N2 <- 3 + psu; N3 <- 5 * ssu
  w <- round(exp(rnorm(n, 3, 0.4)), 2); x <- round(rnorm(n) + effect, 3); u <- round(runif(n), 3)
  a <- sample(c("p", "q", "r"), n, TRUE); b <- ifelse(runif(n) < plogis(2 * effect), "yes", "no")
  c <- sample(1:4, n, TRUE); expo <- round(runif(n, 0.5, 2), 2)
  y <- rbinom(n, 1, plogis(-0.9 + 0.3 * x + 0.4 * (a == "q") + effect))
  count <- rpois(n, expo * exp(1 + 0.2 * x + effect / 2)); z <- round(10 + x + (a == "r") + 2 * effect + rnorm(n), 3)
  size <- round(rgamma(n, 6) * exp(0.1 * x + effect / 3), 3); xm <- ifelse(runif(n) < 0.1 | cluster == 7, NA, u)
  failures <- rpois(n, 3) + 1; district <- cluster; pair <- (cluster + 1) %/% 2
  lonely <- ifelse(cluster == 24, 7, stratum)
})
factors <- matrix(sample(c(0.3, 1, 1.7), 24 * 20, TRUE), 24)
for (r in 1:20) s[[paste0("rw", r)]] <- round(s$w * factors[cluster, r] * runif(n, 0.95, 1.05), 2)
write.csv(s, file.path(here, "survey.csv"), row.names = FALSE, na = "")
s <- transform(s, a = factor(a), b = factor(b))

# ---- Designs. tests/helpers.py builds the same ones under the same names.
plain <- function(...) svydesign(ids = ~psu, weights = ~w, data = s, nest = TRUE, ...)
shipped <- function(type, mse = TRUE, ...) suppressWarnings(
  svrepdesign(data = s, weights = ~w, repweights = "rw[0-9]+", type = type, mse = mse, combined.weights = TRUE, ...))
a_totals <- data.frame(a = c("p", "q", "r"), Freq = c(3000, 2500, 2000))
b_totals <- data.frame(b = c("no", "yes"), Freq = c(4000, 3500))
regression <- c(7500, 300, 3500)
stratified <- plain(strata = ~stratum)
jackknife <- as.svrepdesign(stratified, type = "JKn", mse = TRUE)
rake_both <- function(d) calibrate(d, ~a + b, c(7500, 2500, 2000, 3500), calfun = "raking", epsilon = 1e-13, maxit = 200)
designs <- list(
  nhanes = svydesign(ids = ~SDMVPSU, strata = ~SDMVSTRA, weights = ~WTMEC2YR, nest = TRUE, data = nhanes),
  apistrat = svydesign(ids = ~1, strata = ~stype, weights = ~pw, fpc = ~fpc, data = apistrat),
  apiclus1 = svydesign(ids = ~dnum, weights = ~pw, fpc = ~fpc, data = apiclus1),
  apiclus2 = svydesign(ids = ~dnum + snum, fpc = ~fpc1 + fpc2, data = apiclus2),
  weighted = svydesign(ids = ~1, weights = ~w, data = s),
  stratified = stratified,
  three_stage = svydesign(ids = ~psu + ssu + person, strata = ~stratum, fpc = ~N1 + N2 + N3, nest = TRUE, data = s),
  certainty = plain(strata = ~lonely), center = plain(strata = ~lonely), average = plain(strata = ~lonely),
  poststratified = postStratify(stratified, ~a, a_totals),
  calibrated = calibrate(stratified, ~x + b, regression),
  raked = rake_both(stratified),
  jackknife = jackknife,
  jackknife_fpc = as.svrepdesign(plain(strata = ~stratum, fpc = ~N1), type = "JKn", mse = TRUE),
  jackknife_poststratified = postStratify(jackknife, ~a, a_totals),
  brr = shipped("BRR"), fay = shipped("Fay", rho = 0.3), jk1 = shipped("JK1", scale = 19 / 20), jk2 = shipped("JK2"),
  jkn = shipped("JKn", scale = 1, rscales = rep(c(0.5, 0.75), 10)), sdr = shipped("successive-difference"),
  bootstrap = shipped("bootstrap", mse = FALSE), other = shipped("other", scale = 0.3, rscales = rep(1, 20)),
  sdr_calibrated = calibrate(shipped("successive-difference"), ~x + b, regression, compress = FALSE),
  sdr_raked = rake(shipped("successive-difference"), list(~a, ~b), list(a_totals, b_totals),
                   control = list(epsilon = 1e-13, maxit = 200), compress = FALSE))
use <- function(name, subset = NULL) {
  options(survey.lonely.psu = switch(name, certainty = "certainty", center = "adjust", average = "average", "fail"))
  d <- designs[[name]]
  if (is.null(subset)) d else d[which(eval(parse(text = subset), d$variables)), ]
}
