from rcgrid.study.loading import load_to_fit as load_to_fit
