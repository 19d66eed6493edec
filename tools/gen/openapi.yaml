# What both OpenAPI documents say beyond the protos.
openapiOptions:
  file:
    - file: spancast/FILE
      option:
        info:
          title: TITLE
          version: v1
        securityDefinitions:
          security:
            token:
              type: TYPE_API_KEY
              in: IN_HEADER
              name: Authorization
              description: The word Bearer, a space and the token.
        security:
          - securityRequirement:
              token: {}
