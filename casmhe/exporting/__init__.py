"""Write an estimator as C for a battery controller. The name `export` belongs to the public function."""
