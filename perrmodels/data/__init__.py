"""Internal: files, column cleaning, formulas to arrays, cohorts and matching."""
