# Times one task in R, for speed.py: Rscript peers.R TASK DATA.csv. Prints seconds and the task's number.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(if (arguments[1] %in% c("mixed", "slopes", "mixed_logit")) "lme4" else "survey", character.only = TRUE))
data <- read.csv(arguments[2], colClasses = "numeric")
for (name in c("a", "b", "c", "d", "dom")) data[[name]] <- factor(data[[name]])
design <- function() svydesign(ids = ~psu, strata = ~stratum, weights = ~w, data = data)
logit <- function(d) SE(svyglm(reformulate(c(paste0("x", 0:9), "a", "b"), "y"), d, family = quasibinomial()))[2]
task <- switch(arguments[1],
  logit = function() logit(design()),
  replicates = function() logit(svrepdesign(data = data, weights = ~w, repweights = "rw[0-9]+", type = "Fay", rho = 0.3, mse = FALSE)),
  ordered = function() coef(svyolr(reformulate(c(paste0("x", 0:9), "a", "b"), "factor(grade)"), design()))[1],
  cox = function() SE(svycoxph(reformulate(c(paste0("x", 0:9), "a", "b"), "Surv(months, died)"), design(), method = "breslow"))[1],
  table = function() svychisq(~a + b, design())$p.value,
  log_linear = function() deviance(svyloglin(~(a + b + c + d)^2, design())),
  means = function() SE(svyby(~z, ~dom, design(), svymean))[1],
  raking = function() {
    totals <- lapply(c("a", "b", "c", "d", "grade"), function(name) {
      t <- tapply(data$w, data[[name]], sum); t <- t * seq(1, 1.3, length.out = length(t)); (t * sum(data$w) / sum(t))[-1]
    })
    weights(calibrate(design(), ~a + b + c + d + factor(grade), unname(c(sum(data$w), unlist(totals))), calfun = "raking", bounds = c(0.7, 1.3)))[1]
  },
  slopes = function() fixef(lmer(v ~ x0 + x1 + x2 + (x0 | psu), data, REML = FALSE))[2],
  mixed_logit = function() fixef(glmer(y ~ x0 + x1 + x2 + (1 | psu), data, binomial, nAGQ = 7))[2],
  mixed = function() as.data.frame(VarCorr(lmer(z ~ x0 + x1 + x2 + (1 | psu), data, REML = FALSE)))$vcov[1])
seconds <- system.time(value <- task())[["elapsed"]]
cat(seconds, format(unname(value), digits = 12), "\n")
