"""Formula, data and restrictions in, one `System` of arrays out."""
