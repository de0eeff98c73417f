"""Units, topology and ancillary services on a Pareto front: POMMP2, by Contreras, Cortes and Myrzik.

Worker processes import the evaluation, so it uses numpy alone. Power is in MW and energy prices are per MWh.
"""
