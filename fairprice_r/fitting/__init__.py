"""From a spec to fitted scorers: checking it against the learners, and running the pipeline."""
