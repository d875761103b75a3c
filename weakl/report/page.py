def write_report(folder, summary=None): pass
def notebook_figures(*a): pass
