"""Files that store types: Parquet, Feather, Stata and SPSS."""
