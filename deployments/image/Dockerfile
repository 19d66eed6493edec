FROM golang:1.26 AS build
COPY . /src
RUN /src/deployments/image/stage /stage

# The script build, beside this file, uses what follows by itself.
FROM scratch
COPY --from=build /stage/system /
COPY --from=build --chown=65532:65532 /stage/owned /
USER 65532:65532
ENV PATH=/
ENTRYPOINT ["/spancast"]
