# What both OpenAPI documents say beyond the protos.
openapiOptions:
  file:
    - file: spancast/FILE
      option:
        info:
          title: TITLE
          description: Spancast is a video CDN whose control plane is ETSI TS 182 019.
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
