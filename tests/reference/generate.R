# Writes the reference values that the tests compare with, and the synthetic survey behind most of them.
# Run from the repository root: Rscript tests/reference/generate.R
# Needs the R packages survey, lme4, mitools and jsonlite. Each file records the versions used.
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
synthetic <- names(designs)[-(1:4)]
as_r <- function(formula) as.formula(gsub("C(", "factor(", formula, fixed = TRUE))

# ---- svyglm over families, links, designs, domains and missing values
family_of <- function(family, link) switch(family,
  Gaussian = gaussian(link), Binomial = quasibinomial(link), Poisson = quasipoisson(link), Gamma = Gamma(link),
  InverseGaussian = inverse.gaussian(link), NegativeBinomial = MASS::negative.binomial(2, link))
fit <- function(d, formula, family, ...) suppressWarnings(do.call(svyglm, list(formula, d, family = family, control = tight, ...)))
# R stops on the deviance, which leaves a slowly converging link short of the root: restart until it rests.
settled <- function(d, formula, family) {
  m <- tryCatch(fit(d, formula, family), error = function(e) {  # R finds no valid start: give it a flat one
    frame <- model.frame(formula, d$variables)
    fit(d, formula, family, start = c(family$linkfun(mean(frame[[1]])), rep(0, ncol(model.matrix(formula, frame)) - 1)))
  })
  if (!inherits(d, "svyrep.design")) for (i in 1:12) m <- fit(d, formula, family, start = coef(m))
  m
}
glm_case <- function(design, formula, family, link, subset = NULL, exposure = NULL) {
  f <- as_r(if (is.null(exposure)) formula else paste(formula, "+ offset(log(", exposure, "))"))
  m <- settled(use(design, subset), f, family_of(family, link))
  list(design = design, formula = formula, family = family, link = link, subset = subset, exposure = exposure,
       names = I(names(coef(m))), params = num(coef(m)), bse = num(SE(m)), df_resid = m$df.residual)
}
cases <- list(); add <- function(case) cases[[length(cases) + 1]] <<- case
grid <- rbind(c("z", "Gaussian", "identity"), c("z", "Gaussian", "log"), c("z", "Gaussian", "inverse"),
  c("y", "Binomial", "logit"), c("y", "Binomial", "probit"), c("y", "Binomial", "cloglog"), c("y", "Binomial", "cauchit"),
  c("count", "Poisson", "log"), c("count", "Poisson", "sqrt"), c("count", "Poisson", "identity"),
  c("size", "Gamma", "inverse"), c("size", "Gamma", "log"), c("size", "Gamma", "identity"),
  c("size", "InverseGaussian", "1/mu^2"), c("size", "InverseGaussian", "log"), c("count", "NegativeBinomial", "log"))
for (i in seq_len(nrow(grid))) for (design in c("weighted", "stratified", "three_stage")) {
  add(glm_case(design, paste(grid[i, 1], "~ a + x"), grid[i, 2], grid[i, 3]))
  add(glm_case(design, paste(grid[i, 1], "~ b + xm"), grid[i, 2], grid[i, 3], "c > 1"))
}
for (design in synthetic) {
  add(glm_case(design, "y ~ a + x", "Binomial", "logit"))
  add(glm_case(design, "z ~ b + xm", "Gaussian", "identity", "c > 1"))
  add(glm_case(design, "count ~ C(c) + x", "Poisson", "log", NULL, "expo"))
}
add(glm_case("stratified", "y ~ b + u", "Binomial", "log"))
add(glm_case("average", "z ~ x", "Gaussian", "identity", "stratum > 2"))
add(glm_case("nhanes", "HI_CHOL ~ C(race) + agecat", "Binomial", "logit"))
add(glm_case("nhanes", "HI_CHOL ~ agecat", "Binomial", "logit", "race == 3"))
for (design in c("apistrat", "apiclus1", "apiclus2")) add(glm_case(design, "api00 ~ stype + ell + enroll", "Gaussian", "identity"))
save_json("glm", cases)

# ---- Term tests, AIC, predictions, margins, indicators for groups, and pooling
cases <- list()
for (design in c("stratified", "three_stage", "poststratified", "sdr")) for (i in c(1, 4, 8, 12)) {
  d <- use(design); formula <- paste(grid[i, 1], "~ C(c) + a + x"); family <- family_of(grid[i, 2], grid[i, 3])
  m <- fit(d, as_r(formula), family)
  wald <- regTermTest(m, ~factor(c) + a); lrt <- regTermTest(m, ~factor(c) + a, method = "LRT")
  add(list(kind = "terms", design = design, formula = formula, family = grid[i, 2], link = grid[i, 3],
           F = as.numeric(wald$Ftest), p = as.numeric(wald$p), ddf = wald$ddf, chisq = lrt$chisq, lambda = num(lrt$lambda)))
}
m <- fit(use("stratified"), y ~ a * x + b, quasibinomial())
new <- data.frame(a = c("p", "q", "r"), x = c(-1, 0, 2), b = "no"); p <- predict(m, new, type = "response")
add(list(kind = "logit", aic = unname(AIC(m)["AIC"]), predicted = num(p), se = num(SE(p))))
m <- settled(use("stratified"), cbind(count, failures) ~ x, quasibinomial())
add(list(kind = "trials", params = num(coef(m)), bse = num(SE(m))))
m <- svyglm(y ~ b + x, use("stratified"), family = quasibinomial(), control = tight); p <- svypredmeans(m, ~a)
add(list(kind = "margins", params = num(coef(p)[levels(s$a)]), bse = num(SE(p)[levels(s$a)])))
for (design in c("stratified", "three_stage", "calibrated", "sdr")) for (i in c(1, 4, 5, 8, 12)) {
  if (design == "sdr" && i %in% c(5, 12)) next
  m <- settled(use(design), as_r(paste(grid[i, 1], "~ a + x + C(district)")), family_of(grid[i, 2], grid[i, 3]))
  add(list(kind = "within", design = design, formula = paste(grid[i, 1], "~ a + x"), family = grid[i, 2], link = grid[i, 3],
           params = num(coef(m)[2:4]), bse = num(SE(m)[2:4])))
}
fits <- lapply(1:5, function(k) svyglm(as.formula(sprintf("I(z + rw%d / w) ~ a + x", k)), use("stratified")))
pooled <- MIcombine(fits); finite <- MIcombine(fits, df.complete = 18)
add(list(kind = "pool", params = num(coef(pooled)), cov = mat(vcov(pooled)), df = num(pooled$df),
         fmi = num(pooled$missinfo), df_finite = num(finite$df)))
raked <- rake(stratified, list(~a, ~b), list(a_totals, b_totals), control = list(epsilon = 1e-13, maxit = 200))
add(list(kind = "rake", weights = num(weights(raked)), se = as.numeric(SE(svymean(~z, raked)))))
save_json("glm_more", cases)

# ---- Tables, log-linear models, domain means and covariances
cases <- list()
table_case <- function(design, by, subset = NULL) {
  d <- use(design, subset); f <- as.formula(paste("~", by[1], "+", by[2]))
  d$variables$cell <- interaction(d$variables[[by[2]]], d$variables[[by[1]]]); p <- svymean(~cell, d)
  tests <- lapply(c(F = "F", Chisq = "Chisq", Wald = "Wald", adjWald = "adjWald"), function(statistic) {
    test <- suppressWarnings(svychisq(f, d, statistic = statistic))
    list(statistic = as.numeric(test$statistic), df = num(test$parameter), p = as.numeric(test$p.value))
  })
  list(kind = "table", design = design, by = by, subset = subset, p = num(p), cov = mat(vcov(p)), df = degf(d), tests = tests)
}
for (design in c("weighted", "stratified", "three_stage", "center", "poststratified", "calibrated", "raked", "jackknife", "sdr"))
  add(table_case(design, c("a", "c")))
add(table_case("stratified", c("a", "b"), "stratum > 2"))
add(table_case("nhanes", c("race", "agecat")))
add(table_case("apiclus1", c("sch.wide", "stype")))
add(table_case("apiclus2", c("awards", "stype")))
empty <- use("stratified", "!(a == 'p' & c == 1)")
test <- suppressWarnings(svychisq(~a + c, empty))
add(list(kind = "empty", statistic = as.numeric(test$statistic), df = num(test$parameter), p = as.numeric(test$p.value)))
d <- use("stratified")
rows <- svyby(~b, ~a, d, svymean)
add(list(kind = "intervals", logit = num(confint(svyciprop(~I(a == "p" & b == "no"), d, method = "xlogit"))),
         beta = num(confint(svyciprop(~I(a == "p" & b == "no"), d, method = "beta"))), rows = mat(matrix(coef(rows), 3)), rows_se = mat(as.matrix(SE(rows)))))
for (design in c("stratified", "three_stage", "jackknife")) for (formula in c("a + b + c", "a*b + c", "(a + b + c)**2")) {
  d <- update(use(design), a = factor(a), b = factor(b), c = factor(c))
  m <- svyloglin(as.formula(paste("~", formula)), d); test <- anova(m, update(m, ~a * b * c))
  add(list(kind = "loglin", design = design, formula = formula, names = I(names(coef(m))), params = num(coef(m)), bse = num(SE(m)),
           deviance = test$dev$dev, pearson = test$score$chisq, p_deviance = test$dev$p[2], p_pearson = test$score$p[2]))
}
for (design in synthetic) for (subset in list(NULL, "c > 1")) {
  d <- use(design, subset); linear <- design %in% c("poststratified", "calibrated", "raked")
  m <- svyby(~z, ~b + a, d, svymean, covmat = !linear, deff = "replace")
  add(list(kind = "means", design = design, subset = subset, params = num(coef(m)), bse = num(SE(m)),
           cov = if (linear) NULL else mat(vcov(m)), deff = num(m$DEff.z)))
}
for (design in c("stratified", "three_stage", "calibrated", "sdr")) {
  d <- use(design); v <- svyvar(~x + z + u, d); m <- svymean(~x + z + u, d)
  add(list(kind = "moments", design = design, cov = mat(matrix(coef(v), 3)), se = num(sqrt(diag(attr(v, "var")))),
           mean = num(m), cov_mean = mat(vcov(m))))
}
save_json("estimates", cases)

# ---- lme4's maximum likelihood
cases <- list()
mixed_case <- function(data, name, formula, groups) {
  control <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-12), calc.derivs = FALSE)
  m <- lmer(as_r(paste(formula, "+ (1 |", groups, ")")), data, REML = FALSE, control = control)
  list(data = name, formula = formula, groups = groups, params = num(fixef(m)), bse = num(sqrt(diag(as.matrix(vcov(m))))),
       variances = num(as.data.frame(VarCorr(m))$vcov), llf = as.numeric(logLik(m)), effects = num(ranef(m)[[1]][, 1]))
}
add(mixed_case(s, "survey", "z ~ 1", "district"))
add(mixed_case(s, "survey", "z ~ a + x + xm", "district"))
add(mixed_case(apiclus2, "apiclus2", "api00 ~ stype + meals", "dnum"))
add(mixed_case(apiclus1, "apiclus1", "api00 ~ 0 + stype + ell", "dnum"))
save_json("mixed", cases)

# ---- Edges: strata at later stages, row shares, tables of Wald tests, boundaries and rows without trials
cases <- list()
options(survey.lonely.psu = "fail")
staged <- within(s, { one <- 1; half <- ifelse(person <= 2, 1, 2); N3 <- ifelse(person <= 2, 3, 9) })
d <- svydesign(ids = ~psu + ssu + person, strata = ~stratum + one + half, fpc = ~N1 + N2 + N3, nest = TRUE, data = staged)
m <- svymean(~z, d)
add(list(kind = "stage_strata", weights = num(weights(d)), mean = coef(m)[[1]], se = SE(m)[[1]]))
for (design in c("stratified", "three_stage", "poststratified", "jackknife", "sdr", "bootstrap", "sdr_raked")) {
  m <- svyby(~y, ~a, use(design), svymean)
  add(list(kind = "shares", design = design, share = num(coef(m)), se = num(SE(m))))
}
few <- use("stratified", "district <= 7")
add(list(kind = "limits", logit = num(confint(svyciprop(~y, few, method = "xlogit"))),
         beta = num(confint(svyciprop(~y, few, method = "beta")))))
for (family in c("Gaussian", "Binomial")) {
  link <- if (family == "Gaussian") "identity" else "logit"
  steps <- paste(if (family == "Gaussian") "z" else "y", "~", c("x", "x + a", "x + a + u", "x + a + u + a:u"))
  wald <- mapply(function(formula, term) {
    test <- regTermTest(svyglm(as_r(formula), stratified, family = family_of(family, link), control = tight), term)
    test$Ftest * test$df
  }, steps, c("x", "a", "u", "a:u"))
  add(list(kind = "sequential", design = "stratified", family = family, link = link, formula = steps[4], wald = num(wald)))
}
trials <- update(stratified, wins = count * (person > 1), losses = failures * (person > 1))
m <- svyglm(cbind(wins, losses) ~ x, trials, family = quasibinomial(), control = tight)
add(list(kind = "trials", params = num(coef(m)), bse = num(SE(m))))
save_json("edges", cases)
