testthat::test_check("jaxnmix")
