# The peers' numbers for tests/models/test_checks.py, with mets 1.3.9. From the repository's root:
#   Rscript validation/checks.R ../shared/data > tests/data/checks.csv
suppressMessages({library(survival); library(MASS); library(splines); library(mets)})
shared <- commandArgs(TRUE)[1]
read <- function(folder, name) read.csv(file.path(folder, paste0(name, ".csv")))
sets <- list(
  cgd = with(read("eejax/datasets", "cgd"), data.frame(
    id, start = tstart, stop = tstop, event = status, death = 0, arm = treat != "placebo",
    x = age, site = sex)),
  bladder = with(subset(read("eejax/datasets", "bladder"), stop > 0), data.frame(
    id, start, stop, event = status == 1, death = status > 1, arm = treatment == "thiotepa",
    x = number, site = size > 1)),
  readmission = with(read(shared, "readmission"), data.frame(
    id, start = t.start, stop = t.stop, event, death, arm = chemo == "Treated",
    x = dukes == "D", site = sex)),
  colorectal = with(read(shared, "colorectal"), data.frame(
    id, start = time0, stop = time1, event = new.lesions, death = state, arm = treatment == "S",
    x = who.PS == 2, site = prev.resection)))

draws <- 10000

# mets has no test for Ghosh-Lin or Fine-Gray, so the dead get rows whose weights it takes as known.
with_the_dead <- function(d) {
  times <- sort(unique(c(d$start, d$stop)))  # as ranks, since survival joins times that are close
  d <- transform(d, start = match(start, times), stop = match(stop, times))
  ends <- d[!duplicated(d$id, fromLast = TRUE), ]
  curve <- survfit(Surv(stop, death + event == 0) ~ 1, ends)
  uncensored <- stepfun(curve$time, c(1, curve$surv))
  dead <- transform(subset(ends, death > 0), start = stop, stop = max(d$stop) + 1, event = 0)
  dead$at_death <- uncensored(dead$start)
  cuts <- curve$time[curve$n.event > 0]
  later <- survSplit(Surv(start, stop, event) ~ id + arm + x + at_death, dead, cut = cuts)
  later <- subset(transform(later, w = uncensored(start) / at_death), w > 0, -at_death)
  rows <- rbind(transform(d, w = 1)[names(later)], later)
  fit <- phreg(Surv(start, stop, event) ~ arm + x + cluster(id), rows, weights = rows$w)
  gof(fit, n.sim = draws)$res[, "pval"]
}

cat("data,what,value\n")
for (name in names(sets)) {
  d <- transform(sets[[name]], arm = 1 * arm, x = 1 * x, event = 1 * event, death = 1 * death)
  say <- function(what, values) cat(sprintf("%s,%s,%.9g\n", name, what, values), sep = "")
  each <- d[!duplicated(d$id), ]
  each$count <- rowsum(d$event, d$id, reorder = FALSE)[, 1]
  each$time <- rowsum(d$stop - d$start, d$id, reorder = FALSE)[, 1]
  times <- quantile(d$stop[d$event == 1], c(0.3, 0.8), type = 1)

  counts <- count ~ arm + x + offset(log(time))
  exact <- glm.control(1e-12, 200)
  fits <- list(poisson = glm(counts, poisson, each, control = exact))
  if (name != "colorectal") fits$negative_binomial <- glm.nb(counts, each, control = exact)
  for (family in names(fits)) for (kind in c("response", "pearson", "deviance")) {
    r <- residuals(fits[[family]], kind)
    say(paste(family, kind), c(range(r), sum(r^2)))
  }

  for (ties in c("breslow", "efron")) {
    fit <- coxph(Surv(start, stop, event) ~ arm + x + strata(site), d, ties = ties)
    zph <- cox.zph(fit, "identity", terms = FALSE)
    knots <- quantile(zph$x, 0:3 / 3)
    basis <- function(t) ns(t, knots = knots[2:3], Boundary.knots = knots[c(1, 4)], intercept = TRUE)
    say(paste("schoenfeld", ties), c(range(zph$y), colSums(zph$y^2) / nrow(zph$y)))
    say(paste("spline", ties), basis(times) %*% qr.solve(basis(zph$x), zph$y[, "arm"]))
  }

  fit <- coxph(Surv(start, stop, event) ~ arm + x + strata(site), d, ties = "breslow")
  for (level in 0:1) {
    curves <- survfit(fit, transform(each[c("x", "site")], arm = level))
    say("survfit", rowMeans(matrix(summary(curves, times, extend = TRUE)$cumhaz, 2)))
  }

  # mets breaks ties by the order of the rows, so each time is moved by an amount of its own.
  shift <- (seq_len(nrow(d)) * 0.6180339887) %% 1 * 1e-4
  d$stop <- d$stop + shift
  d$start <- ifelse(duplicated(d$id), c(0, head(d$stop, -1)), 0)
  standardised <- function(what, fit, d) {
    means <- sapply(times + 1e-3, function(time) survivalG(fit, d, time)$risk$coefmat[, 1:2])
    say(paste(what, "mean"), t(means[1:2, ]))
    say(paste(what, "error"), t(means[3:4, ]))
  }
  last <- !duplicated(d$id, fromLast = TRUE)
  d$event[last] <- 0
  d$id <- match(d$id, unique(d$id))
  set.seed(1)
  fit <- phreg(Surv(start, stop, event) ~ arm + x + cluster(id), d)
  say("gof rates", gof(fit, n.sim = draws)$res[, "pval"])

  # The overall test, at every pair of values. mets has it for one event in each subject.
  first <- d[ave(d$event, d$id, FUN = function(x) cumsum(x) - x) == 0, ]
  first <- first[!duplicated(first$id, fromLast = TRUE), ]
  points <- unique(first[c("arm", "x")])
  below <- 1 * (outer(first$arm, points$arm, "<=") & outer(first$x, points$x, "<="))
  test <- gofM.phreg(Surv(stop, event) ~ arm + x, first, modelmatrix = below, n.sim = draws)
  say("gof overall", mean(apply(test$supUsim, 1, max) >= max(test$supU)))

  d$status <- ifelse(d$death > 0, 2, ifelse(last | d$event > 0, d$event, 9))
  d$level <- factor(d$arm)
  fit <- recreg(Event(start, stop, status) ~ level + x + cluster(id), d, cens.model = ~1)
  standardised("recreg", fit, d)
  first$level <- factor(first$arm)
  standardised("phreg", phreg(Surv(stop, event) ~ level + x, first), first)
  if (any(d$death > 0)) {
    say("recreg score", apply(abs(apply(fit$U, 2, cumsum)), 2, max))
    fit <- cifreg(Event(stop, event + 2 * death) ~ level + x, first, propodds = NULL, cens.model = ~1)
    standardised("cifreg", fit, first)
    say("gof mean", with_the_dead(d))
    say("gof incidence", with_the_dead(transform(first, start = 0)))
  }
}
