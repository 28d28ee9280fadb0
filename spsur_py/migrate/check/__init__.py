"""Our results against R's, for one fit or for every call of a script.

One fit goes to R as code (`rcode`, `bridge`). A script's calls come from R (`recording`) and are
made again here (`repeating`). Either way `pairs` sets the two results side by side, `compare`
judges each field, `dense` says who is right where R has a defect, and `report` shows it.
"""
