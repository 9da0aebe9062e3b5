# Reference values for totals, ratios, measures of fit, and the models beyond the GLM.
# Run from the repository root: Rscript tests/reference/further.R
# more.json is not from here. Its first line names the versions of R and survey behind it.
source("tests/reference/designs.R")
cases <- list()
add <- function(case) cases[[length(cases) + 1]] <<- case
both <- function(x) list(estimate = num(coef(x)), cov = mat(vcov(x)))
for (design in c("weighted", "three_stage", "raked", "jackknife", "bootstrap", "sdr_calibrated")) {
  d <- update(use(design), p = 1 * (a == "p"), q = 1 * (a == "q"), r = 1 * (a == "r"))
  columns <- function(names) as.vector(outer(c("p", "q", "r"), names, function(l, v) sprintf("I(%s * %s)", l, v)))
  # Ratios of totals of indicators give the covariance between domains on every kind of design.
  ratios <- function(tops, bottom) {
    m <- svyratio(reformulate(columns(tops)), reformulate(columns(bottom)), d, covmat = TRUE)
    k <- 3 * length(tops); own <- (rep(1:3, length(tops)) - 1) * k + 1:k
    list(estimate = num(coef(m)[own]), cov = mat(vcov(m)[own, own]))
  }
  add(list(kind = "by_domain", design = design, totals = both(svytotal(reformulate(columns(c("x", "count"))), d)),
           ratios = ratios("count", "expo"), means = ratios(c("x", "count"), "1")))
}
for (each in list(c("Binomial", "logit", "y ~ a + x"), c("Poisson", "log", "count ~ b + x"))) {
  m <- svyglm(as.formula(each[3]), stratified, family = if (each[1] == "Binomial") quasibinomial() else quasipoisson(), control = tight)
  add(list(kind = "fit", design = "stratified", family = each[1], link = each[2], formula = each[3],
           values = c(psrsq(m, "Cox-Snell"), psrsq(m, "Nagelkerke"))))
}
for (design in c("stratified", "three_stage", "raked", "jackknife")) for (ties in c("breslow", "efron")) {
  # R leaves the rows that a replicate drops in Efron's count of tied events.
  if (design == "jackknife" && ties == "efron") next
  m <- svycoxph(Surv(person / 10, failures, y) ~ b + x + strata(a), use(design), method = ties,
                control = coxph.control(eps = 1e-11, toler.chol = 1e-12, iter.max = 100))
  add(c(list(kind = "cox", design = design, link = ties), both(m)))
}
mixed <- function(m, formula, family, link, random = "1") {
  g <- VarCorr(m)[[1]]
  add(list(kind = "mixed", design = "stratified", formula = formula, family = family, link = link, random = random,
           estimate = num(c(fixef(m), g[upper.tri(g, diag = TRUE)], if (family == "Gaussian") sigma(m)^2)),
           effects = mat(as.matrix(ranef(m)[[1]]))))
}
s$v <- s$z + s$x * (s$district %% 4) / 2
exact <- list(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
mixed(lmer(v ~ x + a + (x | district), s, REML = FALSE, control = do.call(lmerControl, exact)), "v ~ x + a", "Gaussian", "identity", "x")
fine <- do.call(glmerControl, c(exact, tolPwrss = 1e-12))
for (link in c("logit", "probit"))
  mixed(glmer(b == "yes" ~ x + (1 | district), s, binomial(link), nAGQ = 25, control = fine), "I(b == 'yes') ~ x", "Binomial", link)
mixed(glmer(count ~ x + offset(log(expo)) + (1 | district), s, poisson, nAGQ = 25, control = fine), "count ~ x", "Poisson", "log")
save_json("further", cases)
