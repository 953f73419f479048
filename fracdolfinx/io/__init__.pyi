from fracdolfinx.case.reader import Case as Case
from fracdolfinx.case.reader import read_case as read_case
from fracdolfinx.io.convergence import write_convergence as write_convergence
from fracdolfinx.io.fit import write_fit as write_fit
from fracdolfinx.io.measurements import read_series as read_series
from fracdolfinx.io.probe_readings import read_measurements as read_measurements
from fracdolfinx.plotting.convergence import plot_rates as plot_rates
from fracdolfinx.plotting.fields import plot as plot
