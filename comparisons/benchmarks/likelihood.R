# Maximum likelihood for the weights by mixsqp. Only the solver is timed, not the kernel.
library(mixsqp)
source("kernel.R")

Z <- logit_kernel()
L <- rowsum(Z * y, case)
outside <- rowsum(y, case)[, 1] == 0
L[outside, ] <- pmax(1 - rowsum(Z, case)[outside, ], 0)
seconds <- system.time(fit <- mixsqp(L, control = list(verbose = FALSE)))[["elapsed"]]
report(c(seconds, sum(log(L %*% (fit$x / sum(fit$x))))))
