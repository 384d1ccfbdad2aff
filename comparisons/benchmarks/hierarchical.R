# bayesm's hierarchical logit with its default priors. Only the sampler is timed.
library(bayesm)
set.seed(1)

settings <- scan("settings.txt", quiet = TRUE)
p <- settings[1]
iterations <- settings[2]
components <- settings[3]
keep <- 10
# Columns: person (from 1), whether the case is held out, whether the row is chosen, then the terms.
rows <- as.matrix(read.table("rows.txt"))
fitted <- rows[rows[, 2] == 0, ]
people <- lapply(split(seq_len(nrow(fitted)), fitted[, 1]), function(own) {
  list(y = apply(matrix(fitted[own, 3], p), 2, which.max), X = fitted[own, -(1:3), drop = FALSE])
})
seconds <- system.time(out <- rhierMnlRwMixture(
  Data = list(p = p, lgtdata = unname(people)),
  Prior = list(ncomp = components),
  Mcmc = list(R = iterations, keep = keep, nprint = 0)
))

# The first quarter is burn-in. A line for each draw and component: share, means, deviations.
kept <- (iterations / keep / 4 + 1):(iterations / keep)
mixtures <- do.call(rbind, lapply(kept, function(r) {
  t(sapply(seq_len(components), function(c) {
    normal <- out$nmix$compdraw[[r]][[c]]
    c(out$nmix$probdraw[r, c], normal$mu, sqrt(colSums(solve(normal$rooti)^2)))
  }))
}))
write.table(mixtures, "mixtures.txt", row.names = FALSE, col.names = FALSE)

held <- rows[rows[, 2] == 1, , drop = FALSE]
chances <- 0
for (r in if (nrow(held)) kept) {
  odds <- matrix(exp(rowSums(held[, -(1:3)] * out$betadraw[held[, 1], , r])), p)
  chances <- chances + colSums(odds * held[, 3]) / colSums(odds) / length(kept)
}
writeLines(format(c(sum(seconds[1:2]), if (nrow(held)) sum(log(chances)) else 0)), "result.txt")
