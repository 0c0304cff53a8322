# Rebuilds the bundled Danish data from the Epi package (Debian: r-cran-epi).
# From the project's root: Rscript benchmarks/rebuild_denmark.R
data(M.dk, N.dk, package = "Epi")

# Age 99 is an open group. Epi codes males as 1 and females as 2.
cells <- subset(M.dk, A <= 98)
cells <- cells[order(cells$sex, cells$P, cells$A), ]
population <- function(year) {
  N.dk$N[match(paste(cells$sex, cells$A, year), paste(N.dk$sex, N.dk$A, N.dk$P))]
}
table <- data.frame(
  sex = c("male", "female")[cells$sex],
  year = cells$P,
  age = cells$A,
  deaths = cells$D,
  exposures = (population(cells$P) + population(cells$P + 1)) / 2
)
stopifnot(!anyNA(table))
write.csv(table, "mortstat/datasets/denmark.csv", row.names = FALSE, quote = FALSE)
