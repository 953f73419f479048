# `make image` builds and checks this. By hand, from the top of the checkout:
#     docker build -f docker/Dockerfile -t fracdolfinx .

FROM debian:13-slim AS wheel
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        python3-build python3-setuptools python3-wheel
COPY . /source
# The sdist has the demos, the tests and the manual. Its copy of the package is dropped, so that
# they run on the installed one.
RUN python3 -m build --no-isolation --outdir /dist /source \
    && mkdir /sdist \
    && tar -xzf /dist/*.tar.gz -C /sdist --strip-components=1 --no-same-owner \
    && rm -r /sdist/fracdolfinx /sdist/*.egg-info \
    && chmod -R a+rX /sdist

FROM debian:13-slim
# The dependencies come before our code, so that a change to the code does not install them again.
COPY pyproject.toml scripts/requirements.py docker/dependencies.sh /tmp/build/
RUN sh /tmp/build/dependencies.sh \
    && useradd --create-home --uid 1000 user \
    && install -d -m 1777 /results

ENV PATH=/opt/fracdolfinx/.venv/bin:$PATH LANG=C.UTF-8
COPY --from=wheel /dist/*.whl /tmp/build/
COPY --from=wheel /sdist /opt/fracdolfinx
RUN pip install --no-cache-dir --no-index --no-deps /tmp/build/*.whl \
    && python /opt/fracdolfinx/docker/compile_forms.py /opt/fracdolfinx/forms \
    && rm -r /tmp/build

USER 1000:1000
WORKDIR /results
ENTRYPOINT ["sh", "/opt/fracdolfinx/docker/entrypoint.sh"]
CMD ["fracdolfinx", "--help"]
