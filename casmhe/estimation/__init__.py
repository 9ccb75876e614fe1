"""What users run: `Estimator`, `Observer` and their results, on one step that screens a row and then estimates."""
