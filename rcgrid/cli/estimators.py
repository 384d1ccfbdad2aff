from rcgrid.study.sections import read_estimator as read_estimator
