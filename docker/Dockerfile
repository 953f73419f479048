# Build from the top of the checkout:  docker build -f docker/Dockerfile -t fracdolfinx .
FROM debian:13-slim
COPY . /opt/fracdolfinx
RUN sh /opt/fracdolfinx/docker/install.sh
USER user
WORKDIR /results
ENTRYPOINT ["sh", "/opt/fracdolfinx/docker/entrypoint.sh"]
CMD ["fracdolfinx", "--help"]
