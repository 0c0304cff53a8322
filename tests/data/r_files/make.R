# Writes the small files beside it, whose numbers are made up. Run it here with Rscript.
# It needs bit64 and haven.
library(bit64)

rows <- data.frame(age = c(60L, 60L, 61L, 61L), year = c(2000L, 2001L, 2000L, 2001L),
                   deaths = c(5, 7, 6, 8), exposures = c(1200, 1300, 1100, 1400))

# A workspace at the end of a day's work.
fit <- glm(deaths ~ age, poisson, rows, offset = log(exposures))
twice <- compiler::cmpfun(function(x, ...) 2 * x)
bytes <- as.raw(1:3)
flags <- c(TRUE, NA)
series <- ts(matrix(1:6, 3))
settings <- list(type = character(0), rate = 1i, Dxt = 1, Ext = 2, place = new.env(), sum = sum)
serial <- 1:1e9
everything <- c("fit", "twice", "bytes", "flags", "series", "settings", "serial", "rows")
save(list = everything, file = "workspace.rda", compress = "xz")
save(list = setdiff(everything, "fit"), file = "text.rda", ascii = TRUE, compress = "xz")

# Columns of every kind beside the counts.
odd <- rows
odd$checked <- c(TRUE, NA, FALSE, NA)
odd$empty <- NA
odd$region <- iconv("\u00c5land", "UTF-8", "latin1")
odd$class <- addNA(factor(c("a", NA, "b", "a")))
odd$day <- as.Date(c("2020-01-01", NA, "9999-12-31", "1500-01-01"))
odd$parts <- list(1, 2:3, "a", NULL)
odd$limits <- matrix(1:8, 4)
odd$nested <- data.frame(a = 1:4)
odd$exposures <- matrix(odd$exposures)
odd$age <- as.character(odd$age)
saveRDS(odd, "columns.rds")

# The second count of deaths is NA, in each type that can hold it.
gap <- c(5, NA, 6, 8)
real <- transform(rows, deaths = gap)
whole <- transform(rows, deaths = as.integer(gap))
long <- rows
long$deaths <- as.integer64(gap)
long$exposures <- as.integer64(rows$exposures)
by_age <- function(x) structure(x[c(1, 3, 2, 4)], dim = c(2, 2), dimnames = list(60:61, 2000:2001))
matrices <- list(Dxt = by_age(as.integer(gap)), Ext = by_age(long$exposures))
logical <- transform(rows, deaths = NA)
save(real, whole, long, matrices, logical, file = "missing.rda")

# Two codes of the region share a label.
both <- rbind(cbind(rows, sex = 1, region = 2:3), cbind(rows, sex = 2, region = 1))
both$deaths[5:8] <- 1
both$sex <- haven::labelled(both$sex, c(Male = 1, Female = 2))
both$region <- haven::labelled(both$region, c(North = 1, Other = 2, Other = 3))
haven::write_dta(both, "labels.dta")
system("gzip -nf labels.dta")

# Lists within lists, with names and without.
pair <- function(k) list(deaths = by_age(k * rows$deaths), exposures = by_age(rows$exposures))
saveRDS(list(male = pair(1), female = pair(2)), "sexes.rds")
studies <- list(north = list(title = "North", tables = list(transform(rows, deaths = 9), rows)))
save(rows, studies, file = "nested.rda")
