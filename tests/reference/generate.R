# Writes the reference values that the tests compare with, and the synthetic survey behind most of them.
# Run from the repository root: Rscript tests/reference/generate.R
# Needs the R packages survey, lme4, mitools and jsonlite. Each file records the versions used.
source("tests/reference/designs.R")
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
