"""The state of a fit, its misfit, and the steps that improve it. No SimPEG."""
