"""From a store and the choices of [reduce] to the results and a verdict. It needs no cluster."""
