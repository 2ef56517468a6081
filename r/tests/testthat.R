library(testthat)
library(sbtjax)

test_check("sbtjax")
