"""R's spellings, versions and defects."""
