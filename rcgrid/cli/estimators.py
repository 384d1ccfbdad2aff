from rcgrid.study.estimators import read_estimator as read_estimator
