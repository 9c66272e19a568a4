"""The named models: formulas, data and priors in; a result out."""
