# Runs the paper's experiment. From the top of the checkout:
#
#   docker build -f docker/Dockerfile -t threedvar .
#   mkdir -p results
#   docker run --rm --init --user "$(id -u):$(id -g)" -v "$PWD/results:/results" threedvar
#
# The base image selects real scalars, has its virtual environment first on PATH, and has no
# entry point.
FROM dolfinx/dolfinx:v0.11.0

WORKDIR /opt/threedvar
COPY docker/requirements.txt ./
RUN python3 -m pip install --no-cache-dir --requirement requirements.txt

COPY pyproject.toml README.md COPYING COPYING.LESSER ./
COPY threedvar_fenicsx threedvar_fenicsx
COPY demos demos
# With --no-index, a dependency that is missing from requirements.txt fails the build.
RUN python3 -m pip install --no-cache-dir --no-index --no-build-isolation . \
    && rm -rf build threedvar_fenicsx threedvar_fenicsx.egg-info \
    && chmod -R a+rX . \
    && install -d -m 1777 /results

# Any --user can write to /tmp, where the form compiler and Matplotlib then keep their caches.
# The last two settings let an Open MPI start two ranks on one core; MPICH ignores them.
ENV HOME=/tmp \
    XDG_CACHE_HOME=/tmp/.cache \
    OMP_NUM_THREADS=1 \
    OPENBLAS_NUM_THREADS=1 \
    PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe \
    PRTE_MCA_mapby=:oversubscribe
USER 1000:1000
WORKDIR /results
CMD ["mpirun", "-n", "2", "python3", "/opt/threedvar/demos/paper/experiment.py", "--output", "/results/paper"]
