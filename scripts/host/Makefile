# Needs PKG_CONFIG_PATH=DIR/lib/pkgconfig, where DIR is the folder of `chess library DIR`.
FC = mpif90
FFLAGS = -O2

MODULE := $(shell pkg-config --print-errors --variable=fortran_source chess_cli)
ifeq ($(MODULE),)
$(error Run `chess library DIR`, and add DIR/lib/pkgconfig to PKG_CONFIG_PATH)
endif

scc: scc.f90 $(MODULE)
	$(FC) $(FFLAGS) $(MODULE) scc.f90 -o $@ $(shell pkg-config --libs chess_cli)
