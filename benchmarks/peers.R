# Times one peer in R. Usage: Rscript peers.R TASK FILE. Prints the seconds, then its results.
suppressMessages(library(survival))
arguments <- commandArgs(trailingOnly = TRUE)
task <- arguments[1]
d <- read.csv(arguments[2])
terms <- grep("^x[0-9]$", names(d), value = TRUE)
model <- function(left, right) as.formula(paste(left, "~", paste(right, collapse = " + ")))
span <- "Surv(start, stop, event)"

# The median time of work(k), over calls that fill about two seconds, and its last result.
timed <- function(work, batch = 1) {
  times <- c()
  repeat {
    began <- Sys.time()
    for (k in seq_len(batch)) result <- work(k)
    times <- c(times, as.numeric(Sys.time() - began, units = "secs") / batch)
    if (sum(times) * batch > 2) return(c(median(times), result))
  }
}

resample <- function() {
  x <- as.matrix(d[terms])
  y <- Surv(d$start, d$stop, d$event)
  refit <- function(w, init) {
    kept <- w > 0  # agreg.fit is quicker without the rows of weight zero
    agreg.fit(x[kept, ], y[kept], NULL, NULL, init, coxph.control(), w[kept], "breslow", NULL,
              resid = FALSE)$coefficients
  }
  warm <- refit(rep(1, nrow(d)), rep(0, length(terms)))
  weights <- d[grep("^w[0-9]+$", names(d))]
  timed(function(k) refit(weights[[k]], warm), batch = length(weights))
}

causal <- function() {
  people <- d[!duplicated(d$id), ]
  times <- max(d$stop[d$event == 1]) * (1:10) / 10
  d <<- d  # pseudo() looks the data up again by name
  timed(function(k) {
    propensity <- glm(I(chemo == "Treated") ~ sex + dukes, binomial, people)
    outcome <- coxph(Surv(start, stop, event) ~ chemo + sex + dukes, d, ties = "breslow")
    pseudo(survfit(Surv(start, stop, event) ~ 1, data = d, id = id), times, type = "cumhaz")
    c(coef(propensity), coef(outcome))
  })
}

win_ratio <- function() {
  end <- as.vector(tapply(d$stop, d$id, max))
  died <- as.vector(tapply(d$death, d$id, max))
  arm <- as.vector(tapply(d$x1, d$id, max))
  times <- split(d$stop[d$event == 1], factor(d$id)[d$event == 1])
  outcome <- function(i, j) {
    until <- min(end[i], end[j])
    margin <- died[j] * (end[j] <= until) - died[i] * (end[i] <= until)
    if (margin != 0) return(margin)
    own <- sum(times[[i]] <= until)
    other <- sum(times[[j]] <= until)
    if (own != other || own == 0) sign(other - own) else sign(times[[i]][own] - times[[j]][own])
  }
  timed(function(k) {
    wins <- losses <- numeric(length(end))
    for (i in which(arm == 1)) for (j in which(arm == 0)) {
      result <- outcome(i, j)
      if (result > 0) wins[c(i, j)] <- wins[c(i, j)] + 1
      if (result < 0) losses[c(i, j)] <- losses[c(i, j)] + 1
    }
    ratio <- sum(wins) / sum(losses)
    c(ratio, 2 * sqrt(sum((wins - ratio * losses)^2)) / sum(losses))
  })
}

result <- switch(task,
  win_ratio = win_ratio(),
  resample = resample(),
  causal = causal(),
  glm_nb = {
    weights <- d[grep("^w[0-9]+$", names(d))]
    counts <- model("event", c(terms, "offset(log(stop))"))
    warm <- MASS::glm.nb(counts, d)
    timed(function(k) {
      drawn <- cbind(d, w = weights[[k]])[weights[[k]] > 0, ]
      fit <- MASS::glm.nb(counts, drawn, weights = w, start = coef(warm), init.theta = warm$theta)
      c(coef(fit), 1 / fit$theta)
    }, batch = length(weights))
  },
  aalen_mets = {
    suppressMessages(library(mets))
    timed(function(k) {
      fit <- aalenMets(model("Surv(stop, event)", terms), d)
      c(coef(fit), sqrt(diag(vcov(fit))))
    })
  },
  coxph = timed(function(k) {
    fit <- coxph(model(span, c("chemo", "sex", "dukes")), d, cluster = id, ties = "breslow")
    c(coef(fit), sqrt(diag(vcov(fit))))
  }),
  robust_phreg = {
    suppressMessages(library(mets))
    timed(function(k) {
      curve <- robust.phreg(phreg(model(span, c("strata(x1)", "cluster(id)")), d))
      last <- max(which(curve$strata.jumps == 0))
      c(curve$cumhaz[last, 2], curve$robse.cumhaz[last, 2])
    })
  },
  phreg = {
    suppressMessages(library(mets))
    timed(function(k) {
      fit <- phreg(model(span, c(terms, "cluster(id)")), d)
      c(coef(fit), sqrt(diag(vcov(fit))))
    })
  },
  aalen = {
    suppressMessages(library(timereg))
    timed(function(k) {
      fit <- aalen(model(span, sprintf("const(%s)", terms)), d, id = d$id, n.sim = 0,
                   max.clust = NULL)  # by default it pools subjects into 1,000 clusters
      c(fit$gamma, sqrt(diag(fit$robvar.gamma)))
    })
  },
  frailty = timed(function(k) {
    coef(coxph(model(span, c(terms, "frailty(id)")), d, ties = "breslow"))
  }),
  switching = timed(function(k) {
    opens <- d$start == floor(d$start)
    rows <- d[opens, ]
    chance <- function(terms) {
      p <- fitted(glm(model("treated", terms), binomial, rows))
      ifelse(rows$treated == 1, p, 1 - p)
    }
    weights <- ave(chance("previous") / chance(c("previous", "marker")), rows$id, FUN = cumprod)
    d$w <- weights[cumsum(opens)]
    # Its robust errors would take many minutes at this size.
    coef(coxph(Surv(start, stop, event) ~ treated, d, weights = w, robust = FALSE, ties = "breslow",
               control = coxph.control(timefix = FALSE)))
  }),
  recreg = {
    suppressMessages(library(mets))
    d$status <- d$event + 2 * d$death
    timed(function(k) {
      fit <- recreg(model("Event(start, stop, status)", c(terms, "cluster(id)")), d,
                    cause = 1, death.code = 2, cens.code = 0)
      c(coef(fit), fit$se.coef)
    })
  }
)
cat(format(result, digits = 15), "\n")
