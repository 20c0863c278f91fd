# Writes R's answers for the self-controlled model on the CSV files here to within.json.
# Run it in this folder with Rscript. It needs survival, sandwich and jsonlite.
library(survival)
library(sandwich)
with_events <- function(d, events) d[ave(events, d$id, FUN = sum) > 0, ]
rows <- read.csv("rows.csv")
rows <- with_events(rows, rows$event)
counts <- read.csv("counts.csv")
counts <- with_events(counts, counts$events)
fitted <- function(fit, variance, terms) {
  errors <- setNames(sqrt(diag(variance)), rownames(variance))
  list(params = as.list(coef(fit)[terms]), bse = as.list(errors[terms]))
}
terms <- c("post", "I(treated * post)", "I(post * age)")
control <- coxph.control(eps = 1e-12, toler.chol = 1e-13, iter.max = 100)
out <- list()

fit <- coxph(Surv(start, stop, event) ~ post + I(treated * post) + I(post * age) + factor(id), rows,
             weights = w, cluster = site, ties = "breslow", control = control, model = TRUE)
zph <- cox.zph(fit, "identity", global = FALSE)$table
out$within <- c(fitted(fit, vcov(fit), terms), list(
  model_bse = as.list(setNames(sqrt(diag(fit$naive.var))[1:3], terms)),
  zph = as.list(zph[terms, "chisq"]),
  score_squares = as.list(colSums(residuals(fit, "score")[, terms]^2)),
  llf = fit$loglik[2]
))
fit <- coxph(Surv(start, stop, event) ~ post + I(treated * post) + factor(id) + strata(sex), rows,
             cluster = id, ties = "breslow", control = control)
out$within_strata <- fitted(fit, vcov(fit), terms[1:2])
fit <- glm(events ~ post + I(treated * post) + I(post * age) + factor(id), quasipoisson, counts,
           weights = w, offset = log(exposure), control = glm.control(1e-14, 200))
out$within_counts <- fitted(fit, vcovCL(fit, counts$site, type = "HC0", cadjust = FALSE), terms)
jsonlite::write_json(out, "within.json", auto_unbox = TRUE, digits = 12, pretty = TRUE)
