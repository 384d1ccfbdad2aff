# The cross-validated elastic net, as a plain script: quadprog on a Gram matrix per fold.
library(quadprog)
source("kernel.R")

started <- proc.time()[["elapsed"]]
Z <- logit_kernel()
R <- ncol(Z)
fold <- rows[, 2]
grams <- lapply(1:10, function(f) crossprod(Z[fold == f, ]))
linears <- lapply(1:10, function(f) crossprod(Z[fold == f, ], y[fold == f]))
gram <- Reduce(`+`, grams)
linear <- Reduce(`+`, linears)
penalties <- c(1000 * max(linear) / nrow(Z) * 10^seq(0, -4, length.out = 100), 0)

simplex <- function(G, c, penalty) {
  # quadprog needs a positive definite matrix, so no penalty means a tiny one.
  D <- G + diag(max(penalty, 1e-7), R)
  solve.QP(D, c, cbind(1, diag(R)), c(1, rep(0, R)), meq = 1)$solution
}

errors <- sapply(1:10, function(f) {
  path <- sapply(penalties, function(p) simplex(gram - grams[[f]], linear - linears[[f]], p))
  colMeans((y[fold == f] - Z[fold == f, ] %*% path)^2)
})
mse <- rowMeans(errors)
best <- which.min(mse)
chosen <- max(penalties[mse <= mse[best] + sd(errors[best, ]) / sqrt(10)])
weights <- simplex(gram, linear, chosen)
report(c(proc.time()[["elapsed"]] - started, mse, weights))
