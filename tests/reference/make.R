# Simulates the CSV files here, and writes R's answers on them to answers.json.
# Run it in this folder with Rscript. It needs survival, sandwich, lme4 and jsonlite.
library(survival)
library(sandwich)
set.seed(20)

n <- 240
people <- data.frame(
  id = 1:n, age = round(rnorm(n, 60, 10)), sex = rbinom(n, 1, 0.5),
  region = sample(c("east", "north", "west"), n, TRUE), site = sample(40, n, TRUE),
  w = round(runif(n, 0.5, 3), 2), index = sample(20:50, n, TRUE)
)
frailty <- rgamma(n, 1.2, 1.2)
people$treated <- rbinom(n, 1, frailty / (1 + frailty))
rows <- do.call(rbind, lapply(1:n, function(i) {
  p <- people[i, ]
  entry <- sample(0:10, 1)
  days <- (entry + 1):(p$index + sample(5:40, 1))
  rate <- 0.04 * frailty[i] * exp(0.02 * (p$age - 60)) * ifelse(days > p$index, 0.7^p$treated, 1)
  hit <- days[runif(length(days)) < 1 - exp(-rate)]
  stop <- sort(unique(c(hit, p$index, max(days))))
  data.frame(p[names(p) != "index"], start = c(entry, head(stop, -1)), stop = stop,
             event = +(stop %in% hit), post = +(stop > p$index), row.names = NULL)
}))
counts <- aggregate(cbind(events = event, exposure = stop - start) ~
                      post + id + treated + age + sex + region + site + w, rows, sum)
counts <- counts[order(counts$id, counts$post), ]
visits <- do.call(rbind, lapply(1:150, function(i) {
  u <- rnorm(1)
  x <- round(rnorm(6), 2)
  y <- rbinom(1, 1, plogis(-0.5 + 1.3 * u))
  for (t in 2:6) y[t] <- rbinom(1, 1, plogis(-1 + 0.7 * y[t - 1] + 0.4 * x[t] + u))
  data.frame(id = i, slice = 1:6, x = x, event = y)[c(TRUE, runif(5) > 0.08), ]
}))
for (name in c("rows", "counts", "visits")) {
  write.csv(get(name), paste0(name, ".csv"), row.names = FALSE, quote = FALSE)
}

fitted <- function(fit, variance = vcov(fit)) {
  list(params = as.list(coef(fit)), bse = as.list(setNames(sqrt(diag(variance)), names(coef(fit)))))
}
clustered <- function(fit, by, ...) fitted(fit, vcovCL(fit, by, type = "HC0", ...))
tight <- glm.control(1e-14, 200)
out <- list()

log_fit <- glm(events ~ treated * post + age + region, quasipoisson, counts, weights = w,
               offset = log(exposure), control = tight)
out$perr <- clustered(log_fit, counts$site, cadjust = FALSE)
out$perr_corrected <- clustered(log_fit, counts$site, cadjust = TRUE)
identity_fit <- glm(I(events / exposure) ~ treated * post + sex, quasipoisson("identity"), counts,
                    weights = exposure, start = c(0.04, 0, 0, 0, 0), control = tight)
out$perd <- clustered(identity_fit, counts$id, cadjust = FALSE)
out$perd_model <- fitted(identity_fit, vcov(identity_fit, dispersion = 1))
out$perd_ls <- clustered(lm(I(events / exposure) ~ treated * post + age, counts,
                            weights = exposure * w), counts$id, cadjust = FALSE)

control <- coxph.control(eps = 1e-12, toler.chol = 1e-13, iter.max = 100)
for (ties in c("efron", "breslow")) {
  out[[paste0("plain_", ties)]] <- fitted(
    coxph(Surv(start, stop, event) ~ treated * post, rows, cluster = id, ties = ties, control = control))
  for (kind in c("age", "region")) {
    fit <- coxph(reformulate(c("treated * post", kind, "strata(sex)"), "Surv(start, stop, event)"),
                 rows, weights = w, cluster = site, ties = ties, control = control, model = TRUE)
    zph <- lapply(c(km = "km", rank = "rank", identity = "identity", log = "log"),
                  function(scale) as.list(cox.zph(fit, scale)$table[, "chisq"]))
    schoenfeld <- residuals(fit, "schoenfeld", weighted = FALSE)
    base <- survfit(fit, data.frame(treated = 0, post = 0, age = 0, region = "east", sex = 0:1))
    out[[paste0(kind, "_", ties)]] <- c(fitted(fit), list(
      model_bse = as.list(setNames(sqrt(diag(fit$naive.var)), names(coef(fit)))),
      llf = fit$loglik[2], zph = zph,
      score = as.list(as.data.frame(head(residuals(fit, "score"), 25))),
      schoenfeld_squares = as.list(colSums(schoenfeld^2)),
      final_hazard = base$cumhaz[cumsum(base$strata)]
    ))
  }
}
out$conventional <- fitted(coxph(Surv(start, stop, event) ~ treated + age, rows[rows$post == 1, ],
                                 cluster = id, control = control))
first <- rows[ave(rows$event, rows$id, rows$post, FUN = cumsum) - rows$event == 0, ]
out$pehr <- fitted(coxph(Surv(start, stop, event) ~ treated + age + I(treated * post) +
                           I(post * age) + strata(post), first, cluster = id, control = control))
first$time <- first$stop - ave(first$start, first$id, first$post, FUN = min)
out$pehr_period <- fitted(coxph(Surv(time, event) ~ treated + I(treated * post) + strata(post),
                                first, cluster = id, control = control))
out$pairwise <- fitted(coxph(Surv(time, event) ~ post + I(treated * post) + strata(id), first,
                             cluster = id, control = control))

rows$order <- pmin(ave(rows$event, rows$id, FUN = cumsum) - rows$event + 1, 3)
fit <- coxph(Surv(start, stop, event) ~ treated * post + age + strata(order) +
               frailty(id, theta = 0.6, sparse = FALSE), rows, ties = "breslow", control = control)
terms <- c("treated", "post", "age", "treated:post")
out$frailty_fixed <- c(lapply(fitted(fit), `[`, terms), llf = fit$history[[1]]$c.loglik)
fit <- coxph(Surv(start, stop, event) ~ treated * post + age + strata(order) + frailty(id, eps = 1e-9),
             rows, ties = "breslow", control = coxph.control(outer.max = 60, iter.max = 200))
out$frailty_ml <- list(params = as.list(coef(fit)), theta = fit$history[[1]]$theta)

key <- paste(visits$id, visits$slice)
visits$lag <- visits$event[match(paste(visits$id, visits$slice - 1), key)]
visits$initial <- visits$event[match(visits$id, visits$id)]
fit <- lme4::glmer(event ~ lag + initial + x + (1 | id), visits, binomial, nAGQ = 25,
                   control = lme4::glmerControl("bobyqa", tolPwrss = 1e-12))
out$drim <- list(params = as.list(lme4::fixef(fit)), sigma = unname(lme4::getME(fit, "theta")),
                 bse = as.list(coef(summary(fit))[, 2]), llf = as.numeric(logLik(fit)))

out$versions <- c(R.version.string, sapply(c("survival", "sandwich", "lme4"),
                                           function(p) paste(p, packageVersion(p)), USE.NAMES = FALSE))
jsonlite::write_json(out, "answers.json", auto_unbox = TRUE, digits = 12, pretty = TRUE)
