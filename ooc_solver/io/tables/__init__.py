"""Tables that users give: DataFrames, and CSV and Parquet files."""
