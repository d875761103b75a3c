# mgcv's bam on the French model, one fit per half-hour on two cores, scored on the validation year.
suppressMessages(library(mgcv))
table <- read.csv(commandArgs(TRUE)[1])
table$trend <- seq_len(nrow(table))
table$day_type_week <- factor(table$day_type_week)
train <- table[table$date < "2021-09-01", ]
validation <- table[table$date >= "2021-09-01" & table$date < "2022-09-01", ]
formula <- Load ~ Load_d1 + Load_d7 + trend + day_type_week + day_type_jf +
  s(temperature_smooth_950, bs = "cr", k = 21) + s(temperature, bs = "cr", k = 21) +
  s(temperature_max_smooth_990, bs = "cr", k = 21) + s(temperature_min_smooth_950, bs = "cr", k = 21) +
  s(toy, bs = "cr", k = 21)
by_slot <- split(train, train$tod)
seconds <- system.time(
  fits <- parallel::mclapply(by_slot, function(rows) bam(formula, data = rows, discrete = TRUE), mc.cores = 2)
)[["elapsed"]]
errors <- unlist(Map(function(fit, rows) rows$Load - predict(fit, rows), fits, split(validation, validation$tod)))
cat(sprintf('{"seconds": %f, "rmse": %f}\n', seconds, sqrt(mean(errors^2))))
