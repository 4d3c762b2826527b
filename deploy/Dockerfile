FROM python:3.11.11-slim-bookworm AS build
COPY . /src
RUN python -m venv /opt/flexwatch \
    && /opt/flexwatch/bin/pip install --no-cache-dir -c /src/constraints.txt /src

FROM python:3.11.11-slim-bookworm
COPY --from=build /opt/flexwatch /opt/flexwatch
RUN useradd --uid 10001 --create-home flexwatch && install -d -o flexwatch /var/lib/flexwatch
ENV PATH=/opt/flexwatch/bin:$PATH FLEXWATCH_DATA_DIR=/var/lib/flexwatch
USER 10001
WORKDIR /home/flexwatch
ENTRYPOINT ["flexwatch"]
