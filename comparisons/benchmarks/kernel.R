# The logit kernel with an outside good. rows.txt holds case, fold, chosen, x1 and x2.
rows <- as.matrix(read.table("rows.txt"))
points <- as.matrix(read.table("points.txt"))
case <- rows[, 1]
y <- rows[, 3]

logit_kernel <- function() {
  e <- exp(rows[, 4:5] %*% t(points))
  e / (1 + rowsum(e, case))[case, ]
}

report <- function(values) writeLines(format(values, digits = 17), "result.txt")
