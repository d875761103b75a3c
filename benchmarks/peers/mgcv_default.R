# mgcv on the default model's features: one REML fit per half-hour on train and validation. Prints the test forecasts.
suppressMessages(library(mgcv))
table <- read.csv(commandArgs(TRUE)[1])
table$weekday <- factor(table$weekday)
table$day_type <- factor(table$day_type)
table$year_end <- factor(table$year_end)
curves <- c("temperature", "temp_2h", "temp_8h", "temp_36h", "temp_min", "temp_max", "temp_yesterday",
            "temp_slow_yesterday", "temp_2_days_ago", "temp_last_week",
            "temp_next_2h", "temp_next_8h", "temp_next_yesterday")
formula <- reformulate(c(
  "weekday", "public_holiday * weekend", "holiday_yesterday", "holiday_2_days_ago", "holiday_last_week",
  "holiday_tomorrow", "bridge_day", 's(year_end, bs = "re")', "day_type:load_latest", "load_2d", "load_7d",
  "known_mean_3h", "known_mean_24h", "known_mean_1w", 's(time_of_year, bs = "cc", k = 20)',
  'ti(temp_2h, time_of_year, bs = c("cr", "cc"), k = 5)', sprintf('s(%s, bs = "cs", k = 6)', curves)
), "load")
forecasts <- parallel::mclapply(split(table, table$slot), function(rows) {
  fit <- bam(formula, data = rows[rows$part != "test", ], discrete = TRUE, knots = list(time_of_year = c(0, 1)))
  as.vector(predict(fit, rows, discrete = FALSE))
}, mc.cores = 2)
cat(sprintf("[%s]\n", paste(unsplit(forecasts, table$slot)[table$part == "test"], collapse = ",")))
