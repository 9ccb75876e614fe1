"""The classes that users run, `Estimator` and `Observer`, on one step that screens a row and then estimates."""
